package proxy

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"time"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/upstream"
)

// Config is the proxy section of a server's settings. Each comment begins with
// the field's key. Start from DefaultConfig: 0 turns a limit off, except where
// a comment says otherwise.
type Config struct {
	// backends: URLs of the form http[s]://host[:port], or unix:PATH.
	Backends []string
	// ca_file: PEM certificates that verify HTTPS backends, in place of the
	// system's.
	CAFile string
	// rewrite_host: send the backend's own name as Host, not the client's.
	RewriteHost bool
	// trusted_proxies: the addresses and CIDR ranges whose X-Forwarded-* headers
	// are believed. "unix" stands for the clients of a Unix socket.
	TrustedProxies []string
	// health_path: what Watch asks of each backend. "" turns probes off.
	HealthPath string

	// buffer_requests: BufferAuto, BufferAlways or BufferNever.
	BufferRequests string
	// max_spool_bytes: the disk space for all bodies together, of which one may
	// use a quarter. 0 uses no disk.
	MaxSpoolBytes int64
	// MaxHeadBytes is the server's max_head_bytes, which bounds a reply's head and
	// its trailer too. 0 stands for 64 KiB.
	MaxHeadBytes int64

	// max_connections: pooled connections per backend, busy and idle together.
	MaxConnections int
	// max_open_requests: requests per backend, running plus waiting.
	MaxOpenRequests int
	// max_streams: event streams and upgrades per backend. They do not count
	// toward the two limits above.
	MaxStreams int
	// max_idle_connections: idle connections to all backends together. 0 turns
	// reuse off.
	MaxIdleConnections int
	// max_idle_connections_per_backend: idle connections to one backend.
	MaxIdleConnectionsPerBackend int
	// warm_connections: connections that WarmUp opens to each backend.
	WarmConnections int
	// max_body_size: the largest request body, in bytes.
	MaxBodySize int64

	// queue_timeout: how long a request may wait for a connection.
	QueueTimeout time.Duration
	// connect_timeout: how long resolving, connecting and the TLS handshake may
	// take together.
	ConnectTimeout time.Duration
	// response_timeout: how long a backend may go without taking any of the
	// request or sending any of the reply.
	ResponseTimeout time.Duration
	// stream_timeout: how long an event stream or an upgraded connection may
	// stay silent.
	StreamTimeout time.Duration
	// idle_timeout: how long an unused connection is kept.
	IdleTimeout time.Duration
	// max_lifetime: the age past which a connection is not reused, shortened by
	// a random 0-10% for each.
	MaxLifetime time.Duration
}

// When a request's body is received whole before it is forwarded.
const (
	BufferAuto   = "auto" // unless it declares no length and takes over a second
	BufferAlways = "always"
	BufferNever  = "never"
)

// DefaultConfig returns the default settings, with no backends.
func DefaultConfig() Config {
	return Config{
		BufferRequests:               BufferAuto,
		MaxSpoolBytes:                4 << 30,
		MaxConnections:               512,
		MaxOpenRequests:              1024,
		MaxStreams:                   1024,
		MaxIdleConnections:           1024,
		MaxIdleConnectionsPerBackend: 100,
		QueueTimeout:                 10 * time.Second,
		ConnectTimeout:               5 * time.Second,
		ResponseTimeout:              time.Minute,
		StreamTimeout:                time.Hour,
		IdleTimeout:                  90 * time.Second,
		MaxLifetime:                  10 * time.Minute,
	}
}

// ConfigError says which setting is wrong, and why.
type ConfigError struct {
	Key string // as in the comments of Config
	Err error
}

func (e *ConfigError) Error() string { return e.Key + ": " + e.Err.Error() }

func (e *ConfigError) Unwrap() error { return e.Err }

// Validate returns a *ConfigError for the first setting that New would refuse.
// It reads CAFile, and makes no connection.
func (c Config) Validate() error {
	_, err := c.compile()
	return err
}

// settings is a Config that has been checked and parsed. It is immutable.
type settings struct {
	Config
	targets []upstream.Target
	roots   *x509.CertPool // nil for the system's
	trusted TrustedPeers
	maxHead int
}

func (c Config) compile() (*settings, error) {
	if key := c.firstNegative(); key != "" {
		return nil, &ConfigError{key, errors.New("must not be negative")}
	}
	if !slices.Contains([]string{BufferAuto, BufferAlways, BufferNever}, c.BufferRequests) {
		return nil, &ConfigError{"buffer_requests", fmt.Errorf("%q is not auto, always or never", c.BufferRequests)}
	}
	if c.HealthPath != "" && (c.HealthPath[0] != '/' || !visible([]byte(c.HealthPath))) {
		return nil, &ConfigError{"health_path", fmt.Errorf("%q is not a path like /healthz", c.HealthPath)}
	}
	s := &settings{Config: c, maxHead: int(min(cmp.Or(max(c.MaxHeadBytes, 0), 64<<10), math.MaxInt32))}
	var err error
	if s.targets, err = parseTargets(c.Backends); err != nil {
		return nil, &ConfigError{"backends", err}
	}
	if s.roots, err = loadRoots(c.CAFile); err != nil {
		return nil, &ConfigError{"ca_file", err}
	}
	if s.trusted, err = ParseTrustedPeers(c.TrustedProxies); err != nil {
		return nil, &ConfigError{"trusted_proxies", err}
	}
	return s, nil
}

func (c Config) firstNegative() (key string) {
	for _, limit := range []struct {
		key   string
		value int64
	}{
		{"max_connections", int64(c.MaxConnections)},
		{"max_open_requests", int64(c.MaxOpenRequests)},
		{"max_streams", int64(c.MaxStreams)},
		{"max_idle_connections", int64(c.MaxIdleConnections)},
		{"max_idle_connections_per_backend", int64(c.MaxIdleConnectionsPerBackend)},
		{"warm_connections", int64(c.WarmConnections)},
		{"max_body_size", c.MaxBodySize},
		{"max_spool_bytes", c.MaxSpoolBytes},
		{"queue_timeout", int64(c.QueueTimeout)},
		{"connect_timeout", int64(c.ConnectTimeout)},
		{"response_timeout", int64(c.ResponseTimeout)},
		{"stream_timeout", int64(c.StreamTimeout)},
		{"idle_timeout", int64(c.IdleTimeout)},
		{"max_lifetime", int64(c.MaxLifetime)},
	} {
		if limit.value < 0 {
			return limit.key
		}
	}
	return ""
}

func parseTargets(urls []string) ([]upstream.Target, error) {
	if len(urls) == 0 {
		return nil, errors.New("name at least one, like http://127.0.0.1:3000")
	}
	var targets []upstream.Target
	for _, u := range urls {
		t, err := upstream.ParseTarget(u)
		if err != nil {
			return nil, err
		}
		if slices.Contains(targets, t) {
			return nil, fmt.Errorf("%q is listed twice", u)
		}
		targets = append(targets, t)
	}
	return targets, nil
}

func loadRoots(file string) (*x509.CertPool, error) {
	if file == "" {
		return nil, nil
	}
	pem, err := os.ReadFile(file)
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return nil, fmt.Errorf("%s holds no PEM certificate", file)
	}
	return roots, nil
}

func (s *settings) poolOptions() upstream.Options {
	var probe upstream.Probe
	if s.HealthPath != "" {
		probe = s.probe
	}
	return upstream.Options{
		Probe:             probe,
		Targets:           s.targets,
		Roots:             s.roots,
		MaxConnections:    s.MaxConnections,
		MaxOpenRequests:   s.MaxOpenRequests,
		MaxStreams:        s.MaxStreams,
		MaxIdle:           s.MaxIdleConnections,
		MaxIdlePerBackend: s.MaxIdleConnectionsPerBackend,
		QueueTimeout:      s.QueueTimeout,
		ConnectTimeout:    s.ConnectTimeout,
		StallTimeout:      s.ResponseTimeout,
		StreamTimeout:     s.StreamTimeout,
		IdleTimeout:       s.IdleTimeout,
		MaxLifetime:       s.MaxLifetime,
	}
}
