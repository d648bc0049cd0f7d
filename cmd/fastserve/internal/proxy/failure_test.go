package proxy

import (
	"encoding/pem"
	"errors"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// refusing returns the URL of a port that nothing listens on.
func refusing(t *testing.T) string {
	// A connection holds its local port, so that no one else can take it.
	held := (&front{t: t, addr: listen(t).Addr().String()}).dial()
	return "http://" + held.LocalAddr().String()
}

func TestARefusedConnectionIsABadGatewayUnlessAnotherBackendIsUp(t *testing.T) {
	f := startProxy(t, refusing(t))
	c := f.dial()
	c.ask(post("data")).expect(502, "bad gateway")
	f.awaitLog(`refused" backend=` + f.config.Backends[0] + "\n")

	f.config.Backends = []string{refusing(t), startHandler(t, echo)}
	must(t, f.Reconfigure(f.config))
	large := strings.Repeat("x", 2*bufferSize)
	for range 4 {
		c.ask(post(large)).expect(200, large)
	}
}

func TestASilentBackendIsAGatewayTimeout(t *testing.T) {
	t.Parallel()
	impatient := func(c *Config) { c.ResponseTimeout, c.ConnectTimeout = 100*time.Millisecond, time.Second }
	b := startScript(t, (*peer).awaitClose)
	f := startProxy(t, b.url, impatient)
	f.dial().ask(get("/")).expect(504, "gateway timeout")
	if n := f.metric("upstream_requests_total"); n != 1 {
		t.Errorf("%d attempts", n)
	}
	f.dial().ask(post(strings.Repeat("x", 2*bufferSize))).expect(504, "gateway timeout")
	startProxy(t, strings.Replace(b.url, "http", "https", 1), impatient).dial().ask(get("/")).expect(504, "gateway timeout")
}

func TestTimeSpentWaitingForTheClientIsNotTheBackendsFault(t *testing.T) {
	t.Parallel()
	const timeout = 500 * time.Millisecond
	body := strings.Repeat("x", 16<<20)
	url := startHandler(t, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		_, _ = io.WriteString(w, body)
	})
	c := startProxy(t, url, neverBuffer, func(c *Config) { c.ResponseTimeout, c.MaxSpoolBytes = timeout, 0 }).dial()
	c.send(postHead(inChunks) + chunk("slow"))
	time.Sleep(2 * timeout)
	c.send(lastChunk)
	time.Sleep(2 * timeout)
	c.expect(200, body)
}

func TestOnlyReplayableRequestsAreSentTwice(t *testing.T) {
	withMethod := func(method, request string) string { return method + strings.TrimPrefix(request, "POST") }
	for name, tc := range map[string]struct {
		request            string
		status, deliveries int
	}{
		"GET":        {get("/"), 200, 2},
		"PUT":        {withMethod("PUT", post("data")), 200, 2},
		"large PUT":  {withMethod("PUT", post(strings.Repeat("x", bufferSize+1))), 502, 1},
		"POST":       {post("data"), 502, 1},
		"empty POST": {post(""), 502, 1},
		"PATCH":      {withMethod("PATCH", post("data")), 502, 1},
	} {
		t.Run(name, func(t *testing.T) {
			var deliveries atomic.Int32
			url := startHandler(t, func(w http.ResponseWriter, r *http.Request) {
				body, _ := io.ReadAll(r.Body)
				if r.URL.Path == "/" && deliveries.Add(1) == 1 {
					panic(http.ErrAbortHandler)
				}
				_, _ = w.Write(body)
			})
			c := startProxy(t, url).dial()
			c.ask(get("/warm")).expect(200, "")
			c.ask(tc.request).expect(tc.status, map[string]string{"PUT": "data"}[name])
			if got := int(deliveries.Load()); got != tc.deliveries {
				t.Errorf("delivered %d times, want %d", got, tc.deliveries)
			}
		})
	}
}

func TestARequestThatKillsItsBackendIsRetriedOnlyOnce(t *testing.T) {
	b := startScript(t, func(p *peer) { p.head() })
	f := startProxy(t, b.url, func(c *Config) { c.WarmConnections = 5 })
	must(t, f.WarmUp(t.Context()))
	f.dial().ask(get("/")).expect(502, "")
	if n := f.metric("upstream_requests_total"); n != 2 {
		t.Errorf("%d attempts", n)
	}
}

func TestABackendThatClosesIdleConnectionsCausesNoError(t *testing.T) {
	for name, farewell := range map[string]string{
		"silently":   "",
		"with a 408": message("HTTP/1.1 408 Request Timeout", "Connection: close", "Content-Length: 0"),
	} {
		t.Run(name, func(t *testing.T) {
			closed := make(chan struct{}, 1000)
			b := startScript(t, func(p *peer) {
				p.head()
				p.send(ok("fine"))
				time.Sleep(time.Millisecond)
				p.send(farewell)
				p.Close()
				closed <- struct{}{}
			})
			c := startProxy(t, b.url).dial()
			for range 30 {
				c.ask(post("")).expect(200, "fine")
				receive(t, closed)
			}
			for range 100 { // these race with the close
				c.ask(get("/")).expect(200, "fine")
			}
		})
	}
}

func TestABackendThatHalfClosesAndLingersCausesNoHang(t *testing.T) {
	halfClosed := make(chan struct{}, 10)
	b := startScript(t, func(p *peer) {
		p.head()
		p.send(ok("fine"))
		_ = p.Conn.(interface{ CloseWrite() error }).CloseWrite()
		halfClosed <- struct{}{}
		_ = p.SetDeadline(time.Time{})
		p.awaitClose()
	})
	c := startProxy(t, b.url).dial()
	for range 5 {
		c.ask(get("/")).expect(200, "fine")
		receive(t, halfClosed)
		time.Sleep(time.Millisecond) // for the runtime to see the close first
	}
}

func TestWhatAReplySaysOfItsConnectionIsHeeded(t *testing.T) {
	t.Parallel()
	for field, reason := range map[string]string{
		"Connection: close":            "not_reusable",
		"Keep-Alive: timeout=0":        "not_reusable",
		"Keep-Alive: max=9, Timeout=1": "idle",
	} {
		b, _ := startAnswering(t, ok("", field))
		f := startProxy(t, b.url)
		if f.dial().ask(get("/")).expect(200, "").Close {
			t.Errorf("%s closed the client's connection", field)
		}
		f.awaitMetric(1, `reason="`+reason+`"`)
	}
}

func TestOverflowGetsTheOverloadReplyAndWaitersTheirTurn(t *testing.T) {
	release := make(chan struct{})
	url := startHandler(t, func(http.ResponseWriter, *http.Request) { <-release })
	f := startProxy(t, url, func(c *Config) { c.MaxConnections, c.MaxOpenRequests = 1, 2 })
	first, second := f.dial().ask(get("/")), f.dial().ask(get("/"))
	f.awaitMetric(1, "upstream_queued_requests")
	third := f.dial().ask(post("data"))
	third.expect(503, overloaded)
	close(release)
	first.expect(200, "")
	second.expect(200, "")
	third.ask(get("/")).expect(200, "")
}

func TestAnHTTPSBackendIsVerified(t *testing.T) {
	s := httptest.NewUnstartedServer(http.HandlerFunc(echo))
	s.Config.ErrorLog = log.New(io.Discard, "", 0)
	s.StartTLS()
	t.Cleanup(s.Close)
	caFile := filepath.Join(t.TempDir(), "ca.pem")
	must(t, os.WriteFile(caFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.Certificate().Raw}), 0o600))
	trusting := func(c *Config) { c.CAFile, c.WarmConnections = caFile, 1 }

	startProxy(t, s.URL).dial().ask(get("/")).expect(502, "")
	startProxy(t, strings.Replace(s.URL, "127.0.0.1", "localhost", 1), trusting).dial().ask(get("/")).expect(502, "")

	f := startProxy(t, s.URL, trusting)
	must(t, f.WarmUp(t.Context()))
	c := f.dial()
	for _, body := range []string{"small", strings.Repeat("x", 2*bufferSize), "small"} {
		c.ask(post(body)).expect(200, body)
	}
	if n := f.metric("opened_total"); n != 1 {
		t.Errorf("%d connections, want only the warm one", n)
	}
	s.CloseClientConnections()
	c.ask(post("again")).expect(200, "again")
}

func TestABadSettingIsNamedAndChangesNothing(t *testing.T) {
	b, _ := startAnswering(t, ok("fine"))
	f := startProxy(t, b.url)
	for _, tc := range []struct {
		key   string
		spoil func(*Config)
	}{
		{"backends", func(c *Config) { c.Backends = nil }},
		{"backends", func(c *Config) { c.Backends = []string{b.url, b.url + "/"} }},
		{"backends", func(c *Config) { c.Backends = []string{"127.0.0.1:3000"} }},
		{"ca_file", func(c *Config) { c.CAFile = "failure_test.go" }},
		{"ca_file", func(c *Config) { c.CAFile = "missing.pem" }},
		{"trusted_proxies", func(c *Config) { c.TrustedProxies = []string{"10.0.0.0/33"} }},
		{"max_streams", func(c *Config) { c.MaxStreams = -1 }},
		{"max_spool_bytes", func(c *Config) { c.MaxSpoolBytes = -1 }},
		{"buffer_requests", func(c *Config) { c.BufferRequests = "on" }},
		{"health_path", func(c *Config) { c.HealthPath = "healthz" }},
		{"health_path", func(c *Config) { c.HealthPath = "/ HTTP/1.1\r\nX: y" }},
		{"queue_timeout", func(c *Config) { c.QueueTimeout = -1 }},
	} {
		config := f.config
		tc.spoil(&config)
		for _, err := range []error{config.Validate(), f.Reconfigure(config)} {
			if bad, ok := errors.AsType[*ConfigError](err); !ok || bad.Key != tc.key {
				t.Errorf("got %v, want an error for %s", err, tc.key)
			}
		}
	}
	f.dial().ask(get("/")).expect(200, "fine")
}
