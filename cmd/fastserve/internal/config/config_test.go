package config

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/listen"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/proxy"
	"github.com/fastserve/fastserve/lifecycle"
)

func fixture(tb testing.TB) []byte {
	tb.Helper()
	data, err := os.ReadFile("testdata/v1.yml")
	if err != nil {
		tb.Fatal(err)
	}
	return data
}

// assemble reads text as the file f.yml, and touches none that it names.
func assemble(t *testing.T, text string, environ []string, args ...string) (*Config, *report) {
	t.Helper()
	inv, err := Parse(append([]string{"--config", "f.yml"}, args...), environ)
	if err != nil {
		t.Fatal(err)
	}
	r := &report{}
	return inv.assemble([]byte(text), r), r
}

func accept(t *testing.T, text string, environ []string, args ...string) []Server {
	t.Helper()
	c, r := assemble(t, text, environ, args...)
	if err := r.err(); err != nil {
		t.Fatal(err)
	}
	for i := range c.Servers {
		c.Servers[i].origins = nil // so that servers compare by value
	}
	return c.Servers
}

// server puts lines into a file as the default server. The first is line 3.
func server(lines ...string) string {
	return "httpserver:\n  default:\n    " + strings.Join(lines, "\n    ") + "\n"
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("\n got %+v\nwant %+v", got, want)
	}
}

func contains(t *testing.T, messages []string, want string) {
	t.Helper()
	if len(messages) != 1 || !strings.Contains(messages[0], want) {
		t.Errorf("\n got %q\nwant one message with %q", messages, want)
	}
}

func TestTheFirstReleasesFileStillReadsTheSame(t *testing.T) {
	const s = time.Second
	admin := &listen.Address{Host: "127.0.0.1", Port: 9090}
	web := Server{
		Name: "default", Listen: []listen.Address{{Port: 8081}}, ReusePort: true,
		TLSCert: "/etc/tls/cert.pem", TLSKey: "/etc/tls/key.pem", HTTP2: true, MaxConcurrentStreams: 100,
		Root: "/srv/www", IndexFiles: []string{"index.html", "index.htm"}, Dotfiles: true,
		Proxy: proxy.DefaultConfig(),
		Admission: admission.Config{
			MaxRequests: 200, OverloadStatusCode: 429, RetryAfter: 2 * s, TargetLatency: s / 4,
			ExemptPaths: []string{"/ping", "/status/*"},
		},
		MaxConnections: 1000, KeepAliveHeader: true,
		policy: lifecycle.Policy{MaxAge: 300 * s, MaxRequestCount: 500, Jitter: 0.25}, policyEnabled: true,
		Timeout:      Timeouts{Head: 5 * s, Read: 10 * s, Write: 15 * s, Idle: 75 * s, Handshake: 3 * s, Drain: 4 * s, Shutdown: 20 * s},
		MaxHeadBytes: 16 << 10, MaxBodyBytes: 10 << 20, MaxBufferedBytes: 1 << 30,
		admin: admin, AccessLog: JSON, logFormat: JSON,
	}
	web.Proxy.MaxBodySize = 10 << 20

	api := defaultServer("api")
	api.Listen = []listen.Address{{Host: "::1", Port: 8082}, {Path: "/run/api.sock"}}
	api.H2C, api.MaxConcurrentStreams, api.policyEnabled = true, 250, false
	api.admin, api.logFormat, api.origins = admin, JSON, nil
	api.Proxy = proxy.Config{
		BufferRequests: proxy.BufferAuto, MaxSpoolBytes: 4 << 30,
		Backends: []string{"http://127.0.0.1:3000", "https://localhost:3443"},
		CAFile:   "/etc/tls/ca.pem", RewriteHost: true, TrustedProxies: []string{"127.0.0.0/8", "unix"},
		MaxBodySize: 100e6, MaxConnections: 64, MaxOpenRequests: 128, MaxStreams: 32,
		MaxIdleConnections: 48, MaxIdleConnectionsPerBackend: 24, WarmConnections: 8,
		QueueTimeout: s, ConnectTimeout: 2 * s, ResponseTimeout: 30 * s,
		StreamTimeout: 2 * time.Hour, IdleTimeout: 45 * s, MaxLifetime: 180 * s,
	}

	got := accept(t, string(fixture(t)), nil)
	equal(t, got, []Server{web, api})
	equal(t, got[1].Lifecycle(), lifecycle.Policy{})
}

func TestEveryProxySettingHasAKey(t *testing.T) {
	if keys, fields := len(keysBelow("proxy.")), reflect.TypeFor[proxy.Config]().NumField()-1; keys != fields { // MaxHeadBytes is the server's
		t.Errorf("%d keys for the %d fields of proxy.Config", keys, fields)
	}
}

func TestWrittenOutDefaultsChangeNothing(t *testing.T) {
	equal(t, accept(t, server(
		"listen: 127.0.0.1:8080",
		"concurrency: {max_requests: 0, max_connections: 0, overload_status_code: 503, retry_after: 0, target_latency: 0}",
		"connection_lifecycle: {enabled: true, max_age: 1m, max_request_count: 0}",
		"timeout: {read: 60s, write: 60s, idle: 120s, drain: 0, shutdown: 60s}",
		"proxy: {backends: , max_connections: 512, max_open_requests: 1024}",
	), nil), accept(t, "", nil))
}

func TestAFlagBeatsTheEnvironmentWhichBeatsTheFile(t *testing.T) {
	s := accept(t,
		server("port: 81", "concurrency: {max_requests: 1, max_connections: 1, retry_after: 1s}"),
		[]string{"FASTSERVE_MAX_REQUESTS=2", "FASTSERVE_MAX_CONNECTIONS=2", "FASTSERVE_RETRY_AFTER=", "FASTSERVE_H2C=yes"},
		"--max-requests", "9", "--max-requests=3", "--listen", "[::1]:82", "--h2c=false")[0]
	equal(t, s.Admission.MaxRequests, 3)
	equal(t, s.MaxConnections, 2)
	equal(t, s.Admission.RetryAfter, time.Second)
	equal(t, s.Listen, []listen.Address{{Host: "::1", Port: 82}})
	equal(t, s.H2C, false)
}

func TestListsAreRepeatedOrSeparatedByCommasAndReplaceTheFiles(t *testing.T) {
	text := server("proxy: {backends: http://a}")
	want := []string{"http://b", "http://c"}
	equal(t, accept(t, text, nil)[0].Proxy.Backends, []string{"http://a"})
	equal(t, accept(t, text, nil, "--proxy", "http://b", "--proxy", "http://c")[0].Proxy.Backends, want)
	equal(t, accept(t, text, []string{"FASTSERVE_PROXY=http://b, http://c"})[0].Proxy.Backends, want)
	equal(t, accept(t, text, nil, "--exempt-paths=")[0].Admission.ExemptPaths, []string{})
}

func TestContentFromAFlagReplacesTheFiles(t *testing.T) {
	s := accept(t, server("proxy: {backends: [http://a]}"), nil, "--root", "www")[0]
	equal(t, fmt.Sprint(s.Root, s.Proxies()), fmt.Sprint("www", false))
	s = accept(t, server("root: www"), nil, "--proxy", "http://a")[0]
	equal(t, fmt.Sprint(s.Root, s.Proxies()), fmt.Sprint("", true))
}

func TestFlagsHoldForEveryServerExceptListen(t *testing.T) {
	const text = "httpserver: {a: {port: 1}, proxy: {port: 2}, admin: {port: 3}}"
	servers := accept(t, text, nil, "--max-requests", "7")
	equal(t, len(servers), 3)
	for _, s := range servers {
		equal(t, s.Admission.MaxRequests, 7)
	}
	_, r := assemble(t, text, nil, "--listen", ":80")
	contains(t, r.errors, "--listen: cannot hold for all 3 servers")
}

func TestBadInvocationsComeWithAFix(t *testing.T) {
	for args, want := range map[string]string{
		"--max-request 5":                 "did you mean --max-requests?",
		"-listen :80":                     "did you mean --listen?",
		"--wibble":                        "--help lists the flags",
		"./public":                        "goes after --root",
		"--retry-after 5":                 "--retry-after: 5 has no unit; write 5s",
		"--tls-cert c.pem":                "--tls-cert: needs its key",
		"--port 8080":                     "did you mean --listen? It takes",
		"-p 8080":                         "did you mean --listen?",
		"--upstream http://a":             "did you mean --proxy?",
		"--foo":                           "--help lists the flags",
		"--root . --fallback-file no":     "--fallback-file: . has no file no",
		"--root . --fallback-file ../a":   "is not a file below the root",
		"--cache-control Cache-Control:x": "is not the header's value",
		"--proxy localhost:3000":          "--proxy: \"localhost:3000\" has no scheme",
		"--root missing":                  "--root: open missing: no such file",
		"--root config.go":                "not a directory",
		"--tls-cert c.pem --tls-key k":    "--tls-cert: open c.pem",
		"--admin :8080":                   "--admin: :8080 is already taken by server default",
		"--config missing.yml":            "open missing.yml",

		"--proxy http://a --trusted-proxies lb": `--trusted-proxies: "lb" is not an IP address`,
	} {
		inv, err := Parse(strings.Fields(args), nil)
		if err == nil {
			_, err = inv.Load()
		}
		contains(t, []string{fmt.Sprint(err)}, want)
	}
}

func TestUnknownVariablesWarnUnlessKubernetesSetThem(t *testing.T) {
	_, r := assemble(t, server("root: www"), []string{
		"FASTSERVE_MAX_REQUEST=1", "FASTSERVE_PORT=tcp://127.0.0.1:80",
		"FASTSERVE_PORT_80_TCP_PROTO=tcp", "FASTSERVE_SERVICE_HOST=127.0.0.1",
	})
	equal(t, r.err(), nil)
	contains(t, r.warnings, "FASTSERVE_MAX_REQUEST: is not a setting; did you mean FASTSERVE_MAX_REQUESTS?")
}

func load(t *testing.T, name, text string) (*Config, error) {
	t.Helper()
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	inv, err := Parse(nil, []string{"FASTSERVE_CONFIG=" + name})
	if err != nil {
		t.Fatal(err)
	}
	return inv.Load()
}

func TestPathsInAFileAreRelativeToIt(t *testing.T) {
	dir := t.TempDir()
	c, err := load(t, filepath.Join(dir, "f.yml"), server("root: ."))
	if err != nil {
		t.Fatal(err)
	}
	equal(t, c.Servers[0].Root, dir)
}

func TestAFileMayBeOneMebibyte(t *testing.T) {
	name := filepath.Join(t.TempDir(), "f.yml")
	text := server("port: 80")
	text += strings.Repeat("#", maxFileSize-len(text))
	if _, err := load(t, name, text); err != nil {
		t.Error(err)
	}
	_, err := load(t, name, text+"#")
	contains(t, []string{fmt.Sprint(err)}, "is over 1 MiB")
}

func TestAReloadTakesLimitsAndLeavesWhatNeedsARestart(t *testing.T) {
	running := accept(t, server("port: 80"), nil)[0]
	next := accept(t, server("port: 81", "concurrency: {max_requests: 5}", "proxy: {backends: [http://a]}"), nil)[0]
	got, changes := running.Reloaded(&next)
	equal(t, changes, []Change{
		{"listen", ":80", ":81", true},
		{"concurrency.max_requests", "0", "5", false},
		{"proxy.backends", "", "http://a", true},
	})
	equal(t, got, accept(t, server("port: 80", "concurrency: {max_requests: 5}"), nil)[0])
	equal(t, running.Admission.MaxRequests, 0)
}

func TestHelpNamesEveryFlag(t *testing.T) {
	words := strings.Fields(Help())
	(&Invocation{}).flagSet().VisitAll(func(f *pflag.Flag) {
		if !slices.Contains(words, "--"+f.Name) {
			t.Errorf("--%s is missing", f.Name)
		}
	})
}
