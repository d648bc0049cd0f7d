package config

import (
	"bytes"
	"strings"
	"testing"
)

func TestASlipThatWouldServeTheDemoRoutesIsRefused(t *testing.T) {
	bare := server("listen: 127.0.0.1:80")
	for _, tc := range []struct{ text, args, want string }{
		{bare, "--proxy=", "--proxy: is empty"},
		{bare, "--proxy=,", "--proxy: is empty"},
		{bare, "--root=", "--root: is empty"},
		{server("root: www"), "--root=", "--root: is empty"},
		{bare, "--config=", "--config: is empty"},
		{bare + "proxy:\n  backends: [http://a]\n", "", "f.yml:4: proxy: is outside every server"},
		{"proxy:\n  backends: [http://a]\n", "", "f.yml:1: proxy: is outside every server"},
		{server("proxy:") + "backends: [http://a]\n", "", "f.yml:4: backends: is outside every server"},
		{bare + "root: www\n", "", "f.yml:4: root: is outside every server"},
		{"httpserver:\ndefault:\n  root: www\n", "", "f.yml:2: default: is outside every server"},
	} {
		_, r := assemble(t, tc.text, nil, strings.Fields(tc.args)...)
		contains(t, r.errors, tc.want)
	}
}

func TestAHarmlessSlipDrawsAWarningThatSaysWhatIsInForce(t *testing.T) {
	site := server("root: www")
	for _, tc := range []struct{ text, variable, args, want string }{
		{site + "proxy: {backends: [http://a]}", "", "", "f.yml:4: proxy: is outside every server, and has no effect"},
		{site + "concurrency: {max_requests: 1}", "", "", "f.yml:4: concurrency: is outside every server, and has no effect"},
		{server("concurrency:", "  target_latency:"), "", "", "f.yml:4: httpserver.default.concurrency.target_latency: has no value; in force: 0"},
		{server("timeout: {idle: }"), "", "--idle-timeout 5s", "idle: has no value; in force: 5s"},
		{server("tls: {cert: }"), "", "", "tls.cert: has no value; in force: none"},
		{server("port:"), "", "", "port: has no value; in force: 127.0.0.1:8080"},
		{"httpserver:", "", "", "f.yml: lists no server, so the demo routes are served"},
		{server("proxy:"), "", "", "proxy: has nothing indented below it"},
		{server("proxy: {backends: []}"), "", "", "proxy.backends: is empty, so the demo routes are served"},
		{server(), "FASTSERVE_PROXY=", "", "FASTSERVE_PROXY: is empty, so the demo routes are served"},
		{site, "FASTSERVE_PORT=80", "", "did you mean FASTSERVE_LISTEN?"},
		{site, "", "--tls-cert= --tls-key=", "--tls-cert: is empty, so TLS is off"},
		{server(), "", "--proxy-max-connections 512", "--proxy-max-connections: has no effect without a backend (content: demo routes)"},
		{server("root: www", "proxy: {max_streams: 1}"), "", "", "max_streams: has no effect without a backend (content: www)"},
		{site, "", "--critical-paths /pay", "has no effect without max_requests or target_latency"},
		{server(), "", "--proxy http://a --fallback-file index.html", "--fallback-file: has no effect without a root"},
		{server("port: 80"), "", "", "f.yml:3: httpserver.default.port: :80 serves the demo routes to other machines"},
		{site, "", "--proxy http://a", "--proxy: replaces the root from the file"},
	} {
		_, r := assemble(t, tc.text, strings.Fields(tc.variable), strings.Fields(tc.args)...)
		equal(t, r.err(), nil)
		contains(t, r.warnings, tc.want)
	}
}

func TestWhatIsMeantDrawsNoWarning(t *testing.T) {
	for _, tc := range []struct{ text, args, content string }{
		{server(), "--root www --proxy http://a", "www,http://a"},
		{server("root: www", "proxy: {backends: [http://a]}"), "", "www,http://a"},
		{server(), "--root= --proxy http://a", "http://a"},
		{server(), "--root www --proxy= --max-body-bytes 1M --trusted-proxies 127.0.0.1", "www"},
		{server("listen: ['localhost:1', '[::1]:2', 'unix:s']"), "", "demo routes"},
		{"proxy: &p {backends: [http://a]}\n" + server("proxy: *p"), "", "http://a"},
		{server() + "proxy: {url: http://other}\nlogging: {root: INFO}\n", "", "demo routes"},
		{"httpserver: {a.b: {port: 1, root: www}, c: {proxy: {backends: [http://a]}}}", "--proxy-max-streams 1", "www"},
		{"httpserver: {fixtures-provider: {root: www}}", "", "www"},
	} {
		c, r := assemble(t, tc.text, nil, strings.Fields(tc.args)...)
		equal(t, append(r.errors, r.warnings...), nil)
		equal(t, c.Servers[0].Content(), tc.content)
	}
}

func TestWhatTheFirstReleasesCheckPrintedReadsTheSame(t *testing.T) {
	for name, args := range map[string]string{
		"demo":  "",
		"files": "--root /srv --index-files= --exempt-paths=",
		"proxy": "--proxy http://127.0.0.1:3000 --max-body-bytes 1MB --admin 127.0.0.1:9090",
	} {
		c, r := assemble(t, repoFile(t, "testdata/v1-check-"+name+".yml"), nil)
		equal(t, append(r.errors, r.warnings...), nil)
		_, changes := c.Servers[0].Reloaded(&accept(t, server(), nil, strings.Fields(args)...)[0])
		equal(t, changes, nil)

		var printed bytes.Buffer
		equal(t, c.WriteYAML(&printed), nil)
		_, r = assemble(t, printed.String(), nil)
		equal(t, append(r.errors, r.warnings...), nil)
	}
}
