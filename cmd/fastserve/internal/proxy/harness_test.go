package proxy

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"
	"go.uber.org/goleak"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/lifecycle"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/valyala/fasthttp.updateServerDate.func1"))
}

// patience bounds every wait, generously enough for a loaded machine.
const patience = 15 * time.Second

const overloaded = "overloaded"

// front is a running proxy.
type front struct {
	*Proxy
	t       *testing.T
	addr    string
	config  Config
	set     *metrics.Set
	server  *engine.Server
	log     *journal
	gate    *admission.Gate
	handled atomic.Int32 // requests that have reached the proxy
}

func startProxy(t *testing.T, backend string, tweaks ...func(*Config)) *front {
	t.Helper()
	return startProxyIn(t, surroundings{}, backend, tweaks...)
}

// surroundings are what a proxy's server and machine are like.
type surroundings struct {
	maxRequests int
	readOnly    bool // the spool can make no file
}

func startProxyIn(t *testing.T, in surroundings, backend string, tweaks ...func(*Config)) *front {
	t.Helper()
	f := &front{t: t, config: DefaultConfig(), set: metrics.NewSet(), log: new(journal)}
	f.config.Backends = []string{backend}
	for _, tweak := range tweaks {
		tweak(&f.config)
	}
	var readiness lifecycle.Readiness
	logger, dir := slog.New(slog.NewTextHandler(f.log, nil)), t.TempDir()
	if in.readOnly {
		dir = filepath.Join(dir, "missing") // permissions would not stop root
	}
	gate, err := admission.New(admission.Config{MaxRequests: in.maxRequests})
	must(t, err)
	f.gate = gate
	f.Proxy, err = New(f.config, Host{
		Name: "test", Metrics: f.set, Logger: logger, SpoolDir: dir,
		Draining: func() bool { return readiness.Phase() == lifecycle.Draining },
		Refuse:   func(ctx *fasthttp.RequestCtx) { ctx.Error(overloaded, fasthttp.StatusServiceUnavailable) },
	})
	must(t, err)
	s := &fasthttp.Server{ExpectHandler: f.Expect, Handler: func(ctx *fasthttp.RequestCtx) {
		f.handled.Add(1)
		f.Handle(ctx)
	}}
	ConfigureServer(s)
	f.server, err = engine.New(s, engine.WithCancelOnDisconnect(), engine.WithH2C(), engine.WithHTTP2(),
		engine.WithReadiness(&readiness), engine.WithLogger(logger), engine.WithAdmission(gate))
	must(t, err)
	go f.Watch(t.Context())
	ln := listen(t)
	f.addr = ln.Addr().String()
	go func() { _ = f.server.Serve(ln) }()
	t.Cleanup(func() {
		// Whatever the test did, every place in the pool must come back.
		defer f.Close()
		defer func() { must(t, f.server.Shutdown()) }()
		f.awaitMetric(0, "upstream_active_connections")
		f.awaitMetric(0, "upstream_open_streams")
		f.awaitMetric(0, "upstream_spool_bytes")
	})
	return f
}

func (f *front) via() string { return "Via: 1.1 " + string(f.pseudonym) }

func neverBuffer(c *Config) { c.BufferRequests = BufferNever }

// journal is a log that a test can read while it is written.
type journal struct {
	mu   sync.Mutex
	text strings.Builder
}

func (j *journal) Write(p []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(p)
}

func (j *journal) String() string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.String()
}

func (f *front) awaitLog(part string) {
	f.t.Helper()
	f.await("the log has "+part, func() bool { return strings.Contains(f.log.String(), part) })
}

func (f *front) await(what string, holds func() bool) {
	f.t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			f.t.Fatalf("never happened: %s. The log:\n%s", what, f.log)
		}
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listen(t *testing.T) net.Listener {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { ln.Close() })
	return ln
}

// metric sums the series whose line contains part.
func (f *front) metric(part string) (sum int) {
	var text bytes.Buffer
	f.set.WritePrometheus(&text)
	for line := range strings.Lines(text.String()) {
		if n := 0.0; strings.Contains(line, part) {
			_, _ = fmt.Sscan(line[strings.LastIndexByte(line, ' '):], &n)
			sum += int(n)
		}
	}
	return sum
}

func (f *front) awaitMetric(want int, part string) {
	f.t.Helper()
	for deadline := time.Now().Add(patience); f.metric(part) != want; time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			f.t.Fatalf("%s is %d, want %d", part, f.metric(part), want)
		}
	}
}

func receive[T any](t *testing.T, ch <-chan T) T {
	t.Helper()
	select {
	case v := <-ch:
		return v
	case <-time.After(patience):
		t.Fatal("timed out")
		panic("unreachable")
	}
}

// peer is one end of a connection, spoken by hand.
type peer struct {
	net.Conn
	r *bufio.Reader
}

func newPeer(c net.Conn) *peer {
	_ = c.SetDeadline(time.Now().Add(patience))
	return &peer{c, bufio.NewReader(c)}
}

func (p *peer) Read(b []byte) (int, error) { return p.r.Read(b) }

func (p *peer) send(text string) { _, _ = io.WriteString(p, text) }

// head returns the next head as it was on the wire, or "" at the end.
func (p *peer) head() string {
	var head string
	for !strings.HasSuffix(head, "\r\n\r\n") {
		line, err := p.r.ReadString('\n')
		if err != nil {
			return ""
		}
		head += line
	}
	return head
}

// awaitClose returns when the other end has closed.
func (p *peer) awaitClose() { _, _ = io.Copy(io.Discard, p) }

type client struct {
	*peer
	t *testing.T
}

func (f *front) dial() client {
	c, err := net.Dial("tcp", f.addr)
	must(f.t, err)
	f.t.Cleanup(func() { c.Close() })
	return client{newPeer(c), f.t}
}

// reply reads the head of the next reply.
func (c client) reply() *http.Response {
	c.t.Helper()
	resp, err := http.ReadResponse(c.r, nil)
	must(c.t, err)
	return resp
}

// expect reads a whole reply, and checks its status and part of its body.
func (c client) expect(status int, inBody string) *http.Response {
	c.t.Helper()
	resp := c.reply()
	body, err := io.ReadAll(resp.Body)
	if err != nil || resp.StatusCode != status || !strings.Contains(string(body), inBody) {
		c.t.Fatalf("got %d %.100q (%v), want %d with %.100q", resp.StatusCode, body, err, status, inBody)
	}
	return resp
}

func (c client) ask(request string) client {
	c.send(request)
	return c
}

func expectText(t *testing.T, r io.Reader, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(r, got); err != nil || string(got) != want {
		t.Fatalf("read %q (%v), want %q", got[:n], err, want)
	}
}

// message joins lines into a head.
func message(lines ...string) string { return strings.Join(lines, "\r\n") + "\r\n\r\n" }

func get(target string, fields ...string) string {
	return message(append([]string{"GET " + target + " HTTP/1.1", "Host: site.test"}, fields...)...)
}

func postHead(fields ...string) string {
	return message(append([]string{"POST / HTTP/1.1", "Host: site.test"}, fields...)...)
}

func post(body string) string { return postHead(fmt.Sprint("Content-Length: ", len(body))) + body }

func ok(body string, fields ...string) string {
	return message(append([]string{"HTTP/1.1 200 OK", fmt.Sprint("Content-Length: ", len(body))}, fields...)...) + body
}

func chunk(data string) string { return fmt.Sprintf("%x\r\n%s\r\n", len(data), data) }

const (
	inChunks  = "Transfer-Encoding: chunked"
	lastChunk = "0\r\n\r\n"
)

// scripted is a backend that runs a function on each connection, and then closes it.
type scripted struct {
	url      string
	accepted atomic.Int32
}

func startScript(t *testing.T, script func(*peer)) *scripted {
	ln := listen(t)
	s := &scripted{url: "http://" + ln.Addr().String()}
	var wg sync.WaitGroup
	t.Cleanup(func() { ln.Close(); wg.Wait() })
	wg.Go(func() {
		for {
			c, err := ln.Accept()
			if err != nil {
				return
			}
			s.accepted.Add(1)
			wg.Go(func() {
				defer c.Close()
				script(newPeer(c))
			})
		}
	})
	return s
}

// startAnswering returns a backend that gives every bodiless request one reply.
func startAnswering(t *testing.T, reply string) (*scripted, <-chan string) {
	heads := make(chan string, 100)
	return startScript(t, func(p *peer) {
		for head := p.head(); head != ""; head = p.head() {
			heads <- head
			p.send(reply)
		}
	}), heads
}

func startHandler(t *testing.T, h http.HandlerFunc) string {
	s := httptest.NewServer(h)
	t.Cleanup(s.Close)
	return s.URL
}

// echo returns the request's body as it arrives.
func echo(w http.ResponseWriter, r *http.Request) {
	control := http.NewResponseController(w)
	_ = control.EnableFullDuplex()
	for buf := make([]byte, 32<<10); ; {
		n, err := r.Body.Read(buf)
		_, _ = w.Write(buf[:n])
		if err != nil {
			return
		}
		_ = control.Flush()
	}
}
