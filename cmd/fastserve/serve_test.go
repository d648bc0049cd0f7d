//go:build linux

package main

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"net/http"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

func TestTheDemoRoutesAndHealthAreServed(t *testing.T) {
	t.Parallel()
	p := start(t)
	c := dial(t, p.url)
	kit.Equal(t, c.send("/plaintext").receive().body, "Hello, World!")
	kit.Equal(t, c.send("/json").receive().body, `{"message":"Hello, World!"}`)
	kit.Equal(t, c.post("/echo", "body").receive().body, "body")
	for _, path := range []string{"/", "/sleep?ms=1", "/cpu?ms=1", "/health", "/health/live", "/health/ready"} {
		kit.Equal(t, c.send(path).receive().StatusCode, 200)
	}
	kit.Equal(t, c.send("/metrics").receive().StatusCode, 404)
	p.awaitMetric(`http_open_connections{server_name="default"} 1`)
	p.awaitMetric(`http_concurrent_requests{server_name="default"} 0`)
	contains(t, get(t, p.admin+"/metrics").body, "\nprocess_resident_memory_bytes ")
	kit.Equal(t, get(t, p.admin+"/debug/pprof/heap").StatusCode, 200)
}

func TestSizeLimitsHoldAtTheirValue(t *testing.T) {
	t.Parallel()
	p := start(t, "--max-body-bytes", "1KiB", "--max-head-bytes", "2KiB")
	kit.Equal(t, dial(t, p.url).post("/echo", strings.Repeat("x", 1024)).receive().StatusCode, 200)
	kit.Equal(t, dial(t, p.url).post("/echo", strings.Repeat("x", 1025)).receive().StatusCode, 413)
	kit.Equal(t, dial(t, p.url).send("/", "Cookie: "+strings.Repeat("x", 2048)).receive().StatusCode, 431)

	body := strings.Repeat("x", 5<<20)
	kit.Equal(t, dial(t, start(t, "--max-body-bytes", "0").url).post("/echo", body).receive().body, body)
}

func TestALargeFileIsServedWholeAndInRanges(t *testing.T) {
	t.Parallel()
	dir, content := t.TempDir(), strings.Repeat("0123456789", 1<<20)
	writeFile(t, filepath.Join(dir, "large"), content)
	c := dial(t, start(t, "--root", dir).url)
	kit.Equal(t, c.send("/large").receive().body, content)
	kit.Equal(t, c.send("/large", "Range: bytes=3-100002").receive().body, content[3:100003])
	kit.Equal(t, c.send("/plaintext").receive().StatusCode, 404)
}

func TestTheAccessLogIsCompleteAtExit(t *testing.T) {
	t.Parallel()
	p := start(t, "--access-log", "json")
	get(t, p.url+"/missing?q=1")
	p.signal(syscall.SIGINT)
	kit.Equal(t, p.exitCode(), 0)
	type line struct {
		Server, Target string
		Status         int
	}
	var got line
	kit.Check(t, json.Unmarshal([]byte(p.stdout.String()), &got))
	kit.Equal(t, got, line{"default", "/missing?q=1", 404})
}

func TestH2CSharesItsPortWithHTTP1(t *testing.T) {
	t.Parallel()
	p := start(t, "--h2c")
	var h2c http.Protocols
	h2c.SetUnencryptedHTTP2(true)
	kit.Equal(t, fetch(t, &http.Transport{Protocols: &h2c}, p.url+"/plaintext").Proto, "HTTP/2.0")
	kit.Equal(t, get(t, p.url+"/plaintext").Proto, "HTTP/1.1")
}

func TestTLSOffersHTTP2AndPicksUpRenewals(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	cert, key := filepath.Join(dir, "cert"), filepath.Join(dir, "key")
	roots := x509.NewCertPool()
	roots.AddCert(testcert.Write(t, cert, key, "old"))
	p := start(t, "--tls-cert", cert, "--tls-key", key)
	served := func(h2 bool) string {
		r := fetch(t, &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: h2}, p.url+"/plaintext")
		return r.Proto + " " + r.TLS.PeerCertificates[0].Subject.CommonName + " " + r.body
	}
	kit.Equal(t, served(false), "HTTP/1.1 old Hello, World!")
	kit.Equal(t, served(true), "HTTP/2.0 old Hello, World!")

	writeFile(t, key, "not a key")
	contains(t, p.awaitLog("certificate not renewed").Error, key)
	kit.Equal(t, served(true), "HTTP/2.0 old Hello, World!")

	roots.AddCert(testcert.Write(t, cert, key, "new"))
	p.awaitLog("certificate renewed")
	kit.Equal(t, served(true), "HTTP/2.0 new Hello, World!")
}

func TestTurningHTTP2OffLeavesHTTP1UnderTLS(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	cert, key := filepath.Join(dir, "cert"), filepath.Join(dir, "key")
	roots := x509.NewCertPool()
	roots.AddCert(testcert.Write(t, cert, key, "server"))
	off := writeFile(t, filepath.Join(dir, "off.yml"), "httpserver:\n  default:\n    http2: {enabled: false}\n")
	for _, tc := range []struct {
		variable         string
		args             []string
		proto, announced string
	}{
		{"", []string{"--http2=false"}, "HTTP/1.1", "http/1.1"},
		{"false", nil, "HTTP/1.1", "http/1.1"},
		{"", []string{"--config", off}, "HTTP/1.1", "http/1.1"},
		{"false", []string{"--config", off, "--http2"}, "HTTP/2.0", "http/1.1,h2"},
	} {
		cmd := command("", append(tc.args, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0", "--tls-cert", cert, "--tls-key", key)...)
		cmd.Env = append(cmd.Env, "FASTSERVE_HTTP2="+tc.variable)
		p := launch(t, cmd).serving()
		r := fetch(t, &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, ForceAttemptHTTP2: true}, p.url+"/plaintext")
		kit.Equal(t, r.Proto+" "+r.body, tc.proto+" Hello, World!")
		kit.Equal(t, p.awaitLog("listening").Protocols, tc.announced)
	}
}

func TestTurningHTTP2OffOverridesH2CWithAWarning(t *testing.T) {
	t.Parallel()
	p := start(t, "--h2c", "--http2=false")
	contains(t, p.stderr.String(), "has no effect while http2.enabled is false")
	var h2c http.Protocols
	h2c.SetUnencryptedHTTP2(true)
	if resp, err := (&http.Client{Transport: &http.Transport{Protocols: &h2c}}).Get(p.url + "/plaintext"); err == nil {
		resp.Body.Close()
		t.Errorf("got a reply over %s", resp.Proto)
	}
	kit.Equal(t, get(t, p.url+"/plaintext").Proto, "HTTP/1.1")
}

func TestTheProxyForwardsAllButHealth(t *testing.T) {
	t.Parallel()
	b := newBackend(t, "app")
	p := start(t, "--proxy", b.url, "--proxy-warm-connections", "3")
	eventually(t, "readiness", func() bool { return get(t, p.url+"/health/ready").body == `{"status":"ready"}` })
	eventually(t, "three warm connections", func() bool { return b.connected.Load() == 3 })
	kit.Equal(t, get(t, p.url+"/a%2Fb?c=d").body, "app /a%2Fb?c=d")
	contains(t, get(t, p.admin+"/metrics").body, `backend="`+b.url+`"`)

	b.hold(p).conn.Close()
	eventually(t, "the backend's request to be dropped", func() bool { return b.holding.Load() == 0 })
}

func TestTheProxyRefusesALargeBodyBeforeItIsSent(t *testing.T) {
	t.Parallel()
	p := start(t, "--proxy", newBackend(t, "app").url, "--max-body-bytes", "10")
	kit.Equal(t, dial(t, p.url).send("/", "Content-Length: 10", "Expect: 100-continue").receive().StatusCode, 100)
	kit.Equal(t, dial(t, p.url).send("/", "Content-Length: 11", "Expect: 100-continue").receive().StatusCode, 413)
}

func TestOverloadIsRefusedWhileHealthAnswers(t *testing.T) {
	t.Parallel()
	b := newBackend(t, "app")
	p := start(t, "--proxy", b.url, "--max-requests", "1", "--overload-status-code", "429", "--retry-after", "1500ms")
	held := b.hold(p)
	refused := get(t, p.url)
	kit.Equal(t, refused.StatusCode, 429)
	kit.Equal(t, refused.Header.Get("Retry-After"), "2")
	kit.Equal(t, refused.body, `{"error":"server overloaded"}`)
	kit.Equal(t, get(t, p.url+"/health").StatusCode, 200)
	b.release()
	kit.Equal(t, held.receive().body, "app /hold")
}

func TestFilesAreServedBesideTheService(t *testing.T) {
	t.Parallel()
	dir, large := t.TempDir(), strings.Repeat("0123456789", 100_000)
	writeFile(t, filepath.Join(dir, "index.html"), "page")
	writeFile(t, filepath.Join(dir, "large"), large)
	p := start(t, "--root", dir, "--proxy", newBackend(t, "app").url, "--fallback-file", "/index.html", "--cache-control", "public, max-age=60", "--h2c")
	c := dial(t, p.url)
	kit.Equal(t, c.send("/large").receive().Header.Get("Cache-Control"), "public, max-age=60")
	kit.Equal(t, c.send("/users/7", "Accept: text/html").receive().body, "page")
	kit.Equal(t, c.send("/users/7").receive().body, "app /users/7")
	kit.Equal(t, c.post("/index.html", "body").receive().body, "app /index.html")
	var h2c http.Protocols
	h2c.SetUnencryptedHTTP2(true)
	kit.Equal(t, fetch(t, &http.Transport{Protocols: &h2c}, p.url+"/large").body, large)
}
