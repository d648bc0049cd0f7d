package proxy

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

// startSwitchable returns a backend that answers with the status that it is given, and
// counts its requests.
func startSwitchable(t *testing.T, first int32) (url string, status, requests *atomic.Int32) {
	status, requests = new(atomic.Int32), new(atomic.Int32)
	status.Store(first)
	return startHandler(t, func(w http.ResponseWriter, _ *http.Request) {
		requests.Add(1)
		w.WriteHeader(int(status.Load()))
	}), status, requests
}

func also(backend string) func(*Config) {
	return func(c *Config) { c.Backends = append(c.Backends, backend) }
}

func TestABackendThatKeepsFailingIsPassedOverAndLogged(t *testing.T) {
	for name, misbehave := range map[string]func(*peer){
		"503":       func(p *peer) { p.send(message("HTTP/1.1 503 Busy", "Content-Length: 0", "Connection: close")) },
		"500":       func(p *peer) { p.send(message("HTTP/1.1 500 Oops", "Content-Length: 0", "Connection: close")) },
		"a close":   func(*peer) {},
		"nonsense":  func(p *peer) { p.send("nonsense\r\n") },
		"half":      func(p *peer) { p.send(strings.TrimSuffix(ok("whole"), "le")) },
		"a timeout": (*peer).awaitClose,
	} {
		t.Run(name, func(t *testing.T) {
			onEachProtocol(t, func(t *testing.T, p protocol) {
				bad := startScript(t, func(p *peer) { p.head(); misbehave(p) })
				good, _, _ := startSwitchable(t, 200)
				f := startProxy(t, bad.url, also(good), func(c *Config) { c.ResponseTimeout = 100 * time.Millisecond })
				u := f.newUser(p)
				f.await("it is failing", func() bool { u.get("/"); return f.Backends()[0].State == "failing" })
				f.awaitLog(`"backend keeps failing" backend=` + bad.url)
				before, start := bad.accepted.Load(), time.Now()
				for range 30 {
					u.get("/")
				}
				if n := bad.accepted.Load() - before; n > 1+int32(time.Since(start).Seconds()) {
					t.Errorf("it got %d of 30 requests in %v", n, time.Since(start))
				}
			})
		})
	}
}

func TestBackendsThatAllFailAreAllUsedUntilOneRecovers(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		a, statusOfA, toA := startSwitchable(t, 503)
		b, _, toB := startSwitchable(t, 503)
		f := startProxy(t, a, also(b), also(refusing(t)))
		u := f.newUser(p)
		for range 40 {
			u.get("/").expect(t, 503, "")
		}
		if toA.Load() < 10 || toB.Load() < 10 || f.metric("backend_up") != 0 || !f.Ready() {
			t.Errorf("they got %d and %d requests, and are %v", toA.Load(), toB.Load(), f.Backends())
		}
		statusOfA.Store(200)
		f.await("it is up", func() bool { u.get("/"); return f.Backends()[0].State == "up" })
		f.awaitLog(`"backend has recovered" backend=` + a)
	})
}

func TestFailuresThatAreFewOrTheClientsDoNotCount(t *testing.T) {
	url, status, _ := startSwitchable(t, 200)
	f := startProxy(t, url)
	c := f.dial()
	for _, run := range [][2]int{{500, 4}, {200, 1}, {503, 4}, {501, 6}, {404, 6}} {
		status.Store(int32(run[0]))
		for range run[1] {
			c.ask(get("/")).expect(run[0], "")
		}
	}
	want := BackendStatus{Name: url, State: "up", Idle: 1, Requests: 21, Failures: 8}
	if got := f.Backends()[0]; got != want || f.log.String() != "" {
		t.Errorf("got %+v, want %+v. The log: %s", got, want, f.log)
	}
}

func TestReadinessAndTrafficFollowTheHealthPath(t *testing.T) {
	t.Parallel()
	var sick [2]atomic.Bool
	var urls [2]string
	for i := range urls {
		urls[i] = startHandler(t, func(w http.ResponseWriter, r *http.Request) {
			if r.RequestURI == "/healthz?deep" && sick[i].Load() {
				w.WriteHeader(http.StatusNotFound)
			}
			_, _ = io.WriteString(w, urls[i])
		})
		sick[i].Store(true)
	}
	f := startProxy(t, urls[0], also(urls[1]), func(c *Config) { c.HealthPath = "/healthz?deep" })
	c := f.dial()
	f.awaitMetric(0, "backend_up")
	f.awaitLog(`"backend fails its health check" backend=` + urls[0] + ` error="it answered 404"`)
	if c.ask(get("/")).expect(200, ""); f.Ready() {
		t.Error("it is ready with no healthy backend")
	}

	sick[1].Store(false)
	f.await("it is ready", f.Ready)
	for range 4 {
		c.ask(get("/")).expect(200, urls[1])
	}
	sick[1].Store(true)
	f.await("it is not ready", func() bool { return !f.Ready() })

	f.config.HealthPath = ""
	if must(t, f.Reconfigure(f.config)); !f.Ready() || f.metric("backend_up") != 2 {
		t.Errorf("with no health path: %v", f.Backends())
	}
}

func TestAUnixSocketBackendIsUsedAndProbed(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		dir, err := os.MkdirTemp("", "") // a test's own has too long a name
		must(t, err)
		t.Cleanup(func() { os.RemoveAll(dir) })
		path := filepath.Join(dir, "app.sock")
		f := startProxy(t, "unix:"+path, func(c *Config) { c.RewriteHost, c.HealthPath = true, "/" })
		u := f.newUser(p)
		u.get("/").expect(t, 502, "bad gateway")

		ln, err := net.Listen("unix", path)
		must(t, err)
		backend := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("X-Host", r.Host)
			echo(w, r)
		})}
		go func() { _ = backend.Serve(ln) }()
		t.Cleanup(func() { backend.Close() })
		for _, body := range []string{"small", noise[:1<<20], "small"} {
			if host := u.post(body, len(body)).expect(t, 200, body).Header.Get("X-Host"); host != "localhost" {
				t.Errorf("Host is %q", host)
			}
		}
		if f.await("it is ready", f.Ready); f.metric(`opened_total{server_name="test",backend="unix:`+path) != 1 {
			t.Errorf("%d connections", f.metric("opened_total"))
		}
	})
}

func TestAProxyThatLeadsToItselfAnswers508(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		f := startProxy(t, refusing(t))
		f.config.Backends = []string{"http://" + f.addr}
		must(t, f.Reconfigure(f.config))
		f.newUser(p).get("/", "Via: 1.1 another").expect(t, 508, "loop detected")
		if f.awaitLog("came back"); f.metric("opened_total") != 1 {
			t.Errorf("%d connections", f.metric("opened_total"))
		}
	})
}

func TestOneProxyMayStandBehindAnother(t *testing.T) {
	b, heads := startAnswering(t, ok(""))
	inner := startProxy(t, b.url)
	outer := startProxy(t, "http://"+inner.addr)
	outer.dial().ask(message("GET / HTTP/1.0")).expect(200, "")
	if got := receive(t, heads); !strings.Contains(got, "Via: 1.0 "+string(outer.pseudonym)) || !strings.Contains(got, inner.via()) {
		t.Errorf("the backend got %q", got)
	}
}

func TestTheBackendOfARequestIsKnownAfterItsHandler(t *testing.T) {
	b, _ := startAnswering(t, ok(""))
	var ctx fasthttp.RequestCtx
	ctx.Init(new(fasthttp.Request), nil, nil)
	before := BackendOf(&ctx)
	if startProxy(t, b.url).Handle(&ctx); before != "" || BackendOf(&ctx) != b.url {
		t.Errorf("%q before and %q after", before, BackendOf(&ctx))
	}
}

func TestAClientsAddressIsTheNearestThatIsNotATrustedProxys(t *testing.T) {
	trusted, err := ParseTrustedPeers([]string{"10.0.0.0/8", "unix"})
	must(t, err)
	from := func(addr string) net.Addr { return net.TCPAddrFromAddrPort(netip.MustParseAddrPort(addr + ":1")) }
	for _, tc := range []struct {
		peer   net.Addr
		fields []string
		want   string
	}{
		{from("192.0.2.1"), []string{"X-Forwarded-For: 192.0.2.2"}, "192.0.2.1"},
		{from("10.0.0.1"), nil, "10.0.0.1"},
		{from("10.0.0.1"), []string{"X-Forwarded-For: 10.0.0.9, 192.0.2.2", "x-forwarded-for: 10.0.0.2"}, "192.0.2.2"},
		{from("10.0.0.1"), []string{"X-Forwarded-For: [2001:db8::1]:99"}, "2001:db8::1"},
		{from("10.0.0.1"), []string{"X-Forwarded-For: 192.0.2.2, unknown"}, "10.0.0.1"},
		{&net.UnixAddr{}, []string{"X-Forwarded-For: 192.0.2.2"}, "192.0.2.2"},
		{&net.UnixAddr{}, nil, "invalid IP"},
	} {
		var ctx fasthttp.RequestCtx
		must(t, ctx.Request.Header.Read(bufio.NewReader(strings.NewReader(get("/", tc.fields...)))))
		if ctx.SetRemoteAddr(tc.peer); trusted.ClientAddr(&ctx).String() != tc.want {
			t.Errorf("%v with %q: got %v, want %s", tc.peer, tc.fields, trusted.ClientAddr(&ctx), tc.want)
		}
	}

	var ctx fasthttp.RequestCtx
	must(t, ctx.Request.Header.Read(bufio.NewReader(strings.NewReader(get("/", "X-Forwarded-For: 2001:db8::1, 10.0.0.2")))))
	ctx.SetRemoteAddr(from("10.0.0.1"))
	if allocs := testing.AllocsPerRun(100, func() { trusted.ClientAddr(&ctx) }); allocs > 0 {
		t.Errorf("%v allocations", allocs)
	}
}
