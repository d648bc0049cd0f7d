package config

import (
	"slices"
	"strings"
)

// setting is one row of the table. Its key, flag and variable are for ever.
type setting struct {
	key    string // below httpserver.NAME
	flag   string // in capitals after FASTSERVE_, it names the variable too
	effect effect
	bind   func(*Server) value
	help   string
}

// effect says when a changed setting comes into force.
type effect uint8

const (
	onRestart effect = iota
	onReload
)

type group struct {
	title    string
	settings []setting
}

// groups is in the order of --help, --check and docs/settings.md.
var groups = []group{
	{"Listening", []setting{
		{"listen", "listen", onRestart, func(s *Server) value { return addresses.in(&s.Listen) },
			"host:port, :port or unix:PATH"},
		{"reuse_port", "reuse-port", onRestart, func(s *Server) value { return boolean.in(&s.ReusePort) },
			"share the port with another process"},
		{"proxy_protocol", "proxy-protocol", onReload, func(s *Server) value { return peers.in(&s.ProxyProtocol) },
			"require a PROXY header, from these peers only"},
		{"tls.cert", "tls-cert", onRestart, func(s *Server) value { return file.in(&s.TLSCert) },
			"PEM chain; turns on TLS and HTTP/2"},
		{"tls.key", "tls-key", onRestart, func(s *Server) value { return file.in(&s.TLSKey) },
			"its PEM key"},
		{"http2.enabled", "http2", onRestart, func(s *Server) value { return boolean.in(&s.HTTP2) },
			"offer HTTP/2 under TLS, and allow --h2c"},
		{"http2.h2c", "h2c", onRestart, func(s *Server) value { return boolean.in(&s.H2C) },
			"accept HTTP/2 without TLS too"},
		{"http2.max_concurrent_streams", "max-concurrent-streams", onReload, func(s *Server) value { return count.in(&s.MaxConcurrentStreams) },
			"per HTTP/2 connection"},
	}},
	{"Static files", []setting{
		{"root", "root", onRestart, func(s *Server) value { return directory.in(&s.Root) },
			"serve the files below DIR"},
		{"index_files", "index-files", onRestart, func(s *Server) value { return fileNames.in(&s.IndexFiles) },
			"what a directory serves"},
		{"dotfiles", "dotfiles", onRestart, func(s *Server) value { return boolean.in(&s.Dotfiles) },
			"serve names that begin with a dot"},
		{"fallback_file", "fallback-file", onRestart, func(s *Server) value { return servedFile.in(&s.Fallback) },
			"below the root, for pages that have no file"},
		{"cache_control", "cache-control", onRestart, func(s *Server) value { return fieldValue.in(&s.CacheControl) },
			"Cache-Control header of the files"},
	}},
	{"Overload", []setting{
		{"concurrency.max_requests", "max-requests", onReload, func(s *Server) value { return count.in(&s.Admission.MaxRequests) },
			"refuse requests beyond this many at once"},
		{"concurrency.target_latency", "target-latency", onReload, func(s *Server) value { return duration.in(&s.Admission.TargetLatency) },
			"refuse what cannot be answered in this time"},
		{"concurrency.max_connections", "max-connections", onReload, func(s *Server) value { return count.in(&s.MaxConnections) },
			"ceiling; idle connections make way first"},
		{"concurrency.overload_status_code", "overload-status-code", onReload, func(s *Server) value { return errorStatus.in(&s.Admission.OverloadStatusCode) },
			"status of a refusal"},
		{"concurrency.retry_after", "retry-after", onReload, func(s *Server) value { return duration.in(&s.Admission.RetryAfter) },
			"Retry-After header of a refusal"},
		{"concurrency.exempt_paths", "exempt-paths", onReload, func(s *Server) value { return pathPatterns.in(&s.Admission.ExemptPaths) },
			"never refused"},
		{"concurrency.critical_paths", "critical-paths", onReload, func(s *Server) value { return pathPatterns.in(&s.CriticalPaths) },
			"refused last"},
		{"concurrency.sheddable_paths", "sheddable-paths", onReload, func(s *Server) value { return pathPatterns.in(&s.SheddablePaths) },
			"refused first"},
	}},
	{"Connection lifecycle", []setting{
		{"connection_lifecycle.enabled", "connection-lifecycle", onReload, func(s *Server) value { return boolean.in(&s.policyEnabled) },
			"retire connections by age and count"},
		{"connection_lifecycle.max_age", "max-age", onReload, func(s *Server) value { return duration.in(&s.policy.MaxAge) },
			"close after the first reply past this age"},
		{"connection_lifecycle.max_request_count", "max-request-count", onReload, func(s *Server) value { return count.in(&s.policy.MaxRequestCount) },
			"close after this many requests"},
		{"connection_lifecycle.jitter", "max-age-jitter", onReload, func(s *Server) value { return share.in(&s.policy.Jitter) },
			"shorten each age by up to this share"},
		{"connection_lifecycle.keep_alive_header", "keep-alive-header", onReload, func(s *Server) value { return boolean.in(&s.KeepAliveHeader) },
			"tell clients the idle timeout"},
	}},
	{"Timeouts", []setting{
		{"timeout.head", "head-timeout", onReload, func(s *Server) value { return duration.in(&s.Timeout.Head) },
			"for a whole request head"},
		{"timeout.read", "read-timeout", onReload, func(s *Server) value { return duration.in(&s.Timeout.Read) },
			"without progress on a body"},
		{"timeout.write", "write-timeout", onReload, func(s *Server) value { return duration.in(&s.Timeout.Write) },
			"without progress on a reply"},
		{"timeout.idle", "idle-timeout", onReload, func(s *Server) value { return duration.in(&s.Timeout.Idle) },
			"between requests"},
		{"timeout.handshake", "handshake-timeout", onReload, func(s *Server) value { return duration.in(&s.Timeout.Handshake) },
			"for a TLS handshake or a PROXY header"},
		{"timeout.drain", "drain-timeout", onReload, func(s *Server) value { return duration.in(&s.Timeout.Drain) },
			"keep serving, unready, after SIGTERM"},
		{"timeout.shutdown", "shutdown-timeout", onReload, func(s *Server) value { return duration.in(&s.Timeout.Shutdown) },
			"then wait for running requests"},
	}},
	{"Sizes", []setting{
		{"max_head_bytes", "max-head-bytes", onReload, func(s *Server) value { return size.in(&s.MaxHeadBytes) },
			"request line and headers"},
		{"max_body_bytes", "max-body-bytes", onRestart, func(s *Server) value { return size.in(&s.MaxBodyBytes) },
			"a request body held in memory"},
		{"max_buffered_bytes", "max-buffered-bytes", onReload, func(s *Server) value { return size.in(&s.MaxBufferedBytes) },
			"all buffered requests and replies"},
	}},
	{"Proxy", []setting{
		{"proxy.backends", "proxy", onReload, func(s *Server) value { return backends.in(&s.Proxy.Backends) },
			"backends: http[s]://host:port or unix:PATH"},
		{"proxy.ca_file", "proxy-ca-file", onReload, func(s *Server) value { return file.in(&s.Proxy.CAFile) },
			"PEM roots that verify HTTPS backends"},
		{"proxy.rewrite_host", "proxy-rewrite-host", onReload, func(s *Server) value { return boolean.in(&s.Proxy.RewriteHost) },
			"send the backend's name as Host"},
		{"proxy.trusted_proxies", "trusted-proxies", onReload, func(s *Server) value { return peers.in(&s.Proxy.TrustedProxies) },
			"whose X-Forwarded-* headers are believed"},
		{"proxy.health_path", "proxy-health-path", onReload, func(s *Server) value { return requestPath.in(&s.Proxy.HealthPath) },
			"probe backends here; readiness follows them"},
		{"proxy.buffer_requests", "proxy-buffer-requests", onReload, func(s *Server) value { return buffering.in(&s.Proxy.BufferRequests) },
			"auto, always or never receive a body first"},
		{"proxy.max_spool_bytes", "proxy-max-spool-bytes", onReload, func(s *Server) value { return size.in(&s.Proxy.MaxSpoolBytes) },
			"disk for slow clients' bodies; 0 uses none"},
		{"proxy.max_body_size", "proxy-max-body-size", onReload, func(s *Server) value { return size.in(&s.Proxy.MaxBodySize) },
			"a request body streamed to a backend"},
		{"proxy.max_connections", "proxy-max-connections", onReload, func(s *Server) value { return count.in(&s.Proxy.MaxConnections) },
			"per backend"},
		{"proxy.max_open_requests", "proxy-max-open-requests", onReload, func(s *Server) value { return count.in(&s.Proxy.MaxOpenRequests) },
			"running plus waiting, per backend"},
		{"proxy.max_streams", "proxy-max-streams", onReload, func(s *Server) value { return count.in(&s.Proxy.MaxStreams) },
			"streams and upgrades per backend"},
		{"proxy.max_idle_connections", "proxy-max-idle-connections", onReload, func(s *Server) value { return count.in(&s.Proxy.MaxIdleConnections) },
			"in all; 0 turns reuse off"},
		{"proxy.max_idle_connections_per_backend", "proxy-max-idle-per-backend", onReload, func(s *Server) value { return count.in(&s.Proxy.MaxIdleConnectionsPerBackend) },
			"idle connections per backend"},
		{"proxy.warm_connections", "proxy-warm-connections", onRestart, func(s *Server) value { return count.in(&s.Proxy.WarmConnections) },
			"opened per backend before turning ready"},
		{"proxy.queue_timeout", "proxy-queue-timeout", onReload, func(s *Server) value { return duration.in(&s.Proxy.QueueTimeout) },
			"waiting for a connection"},
		{"proxy.connect_timeout", "proxy-connect-timeout", onReload, func(s *Server) value { return duration.in(&s.Proxy.ConnectTimeout) },
			"making a connection"},
		{"proxy.response_timeout", "proxy-response-timeout", onReload, func(s *Server) value { return duration.in(&s.Proxy.ResponseTimeout) },
			"without progress from a backend"},
		{"proxy.stream_timeout", "proxy-stream-timeout", onReload, func(s *Server) value { return duration.in(&s.Proxy.StreamTimeout) },
			"silence on a stream or upgrade"},
		{"proxy.idle_timeout", "proxy-idle-timeout", onReload, func(s *Server) value { return duration.in(&s.Proxy.IdleTimeout) },
			"keeping an unused connection"},
		{"proxy.max_lifetime", "proxy-max-lifetime", onReload, func(s *Server) value { return duration.in(&s.Proxy.MaxLifetime) },
			"reusing one connection"},
	}},
	{"Watching", []setting{
		{"admin", "admin", onRestart, func(s *Server) value { return optionalAddress.in(&s.admin) },
			"metrics, health, status page and pprof"},
		{"access_log", "access-log", onRestart, func(s *Server) value { return oneOf(Off, Text, JSON).in(&s.AccessLog) },
			"a line per request on standard output"},
		{"log_format", "log-format", onRestart, func(s *Server) value { return oneOf(Text, JSON).in(&s.logFormat) },
			"of the log on standard error"},
		{"request_metrics", "request-metrics", onReload, func(s *Server) value { return boolean.in(&s.RequestMetrics) },
			"count and time every request"},
	}},
}

// portSetting is gosoline's spelling of listen. It exists in the file only.
var portSetting = setting{key: "port", bind: func(s *Server) value { return port.in(&s.Listen) }}

// processKeys are the settings that hold for the process, whichever server gives them.
var processKeys = []string{"admin", "log_format"}

// fileKeys are the settings that need a root.
var fileKeys = []string{"index_files", "dotfiles", "fallback_file", "cache_control"}

// priorityKeys are the settings that need a limit.
var priorityKeys = []string{"concurrency.critical_paths", "concurrency.sheddable_paths"}

// isForProxying is false for trusted_proxies, which also tells any server who its clients are.
func (s setting) isForProxying() bool {
	return strings.HasPrefix(s.key, "proxy.") && s.key != "proxy.trusted_proxies"
}

// gosolineKeys configure parts of gosoline that have no counterpart here. They
// draw a warning, not an error, so that one file can serve both programs.
var gosolineKeys = []string{"mode", "compression", "router", "logging"}

const (
	// These entries of gosoline's httpserver section are its own built-in servers.
	gosolineProbe    = "health-check"
	gosolineFixtures = "fixtures-provider"
	// gosolineAuth is the one key of its servers that it would be unsafe to ignore.
	gosolineAuth = "auth"
)

var settings = func() (all []setting) {
	for _, g := range groups {
		all = append(all, g.settings...)
	}
	return all
}()

const envPrefix = "FASTSERVE_"

func (s setting) variable() string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(s.flag, "-", "_"))
}

func settingFor(key string) (setting, bool) {
	if key == portSetting.key {
		return portSetting, true
	}
	i := slices.IndexFunc(settings, func(s setting) bool { return s.key == key })
	if i < 0 {
		return setting{}, false
	}
	return settings[i], true
}

func isSection(key string) bool {
	return slices.ContainsFunc(settings, func(s setting) bool { return strings.HasPrefix(s.key, key+".") })
}
