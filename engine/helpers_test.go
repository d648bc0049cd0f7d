package engine_test

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"go.uber.org/goleak"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

// patience bounds every wait for something that is due at once.
const patience = 20 * time.Second

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m,
		goleak.IgnoreAnyFunction("github.com/valyala/fasthttp.updateServerDate.func1"),
		goleak.IgnoreAnyFunction("github.com/valyala/fasthttp.(*inMemoryCacheManager).handleCleanCache"))
}

// A transport is a way for connections to reach the engine.
type transport struct {
	name         string
	wrapped, tls bool
}

var (
	polled     = transport{name: "polled"}
	wrapped    = transport{name: "wrapped", wrapped: true}
	polledTLS  = transport{name: "polled+tls", tls: true}
	wrappedTLS = transport{name: "wrapped+tls", wrapped: true, tls: true}
)

// everywhere runs a test on every transport, in parallel.
func everywhere(t *testing.T, test func(*testing.T, transport)) {
	t.Helper()
	on(t, test, polled, wrapped, polledTLS, wrappedTLS)
}

func on(t *testing.T, test func(*testing.T, transport), transports ...transport) {
	t.Helper()
	t.Parallel()
	for _, tr := range transports {
		t.Run(tr.name, func(t *testing.T) {
			t.Parallel()
			test(t, tr)
		})
	}
}

// hidden is a listener whose descriptor the engine cannot reach.
type hidden struct{ net.Listener }

// A server is an engine serving on loopback. When its test ends it is shut down,
// and must have no connection, handler or buffered byte left.
type server struct {
	*engine.Server
	t         *testing.T
	transport transport
	addr      string
	log       *lockedText
	served    chan error
}

func (tr transport) serve(t *testing.T, h fasthttp.RequestHandler, options ...engine.Option) *server {
	t.Helper()
	return tr.serveWith(t, &fasthttp.Server{Handler: h}, options...)
}

func (tr transport) serveWith(t *testing.T, base *fasthttp.Server, options ...engine.Option) *server {
	t.Helper()
	s := &server{t: t, transport: tr, log: new(lockedText), served: make(chan error, 1)}
	var err error
	s.Server, err = engine.New(base, append(options, engine.WithLogger(slog.New(slog.NewTextHandler(s.log, nil))))...)
	must(t, err)
	ln := listen(t)
	if s.addr = ln.Addr().String(); tr.wrapped {
		ln = hidden{ln}
	}
	go func() {
		defer close(s.served)
		if tr.tls {
			s.served <- s.ServeTLSEmbed(ln, testcert.Cert, testcert.Key)
		} else {
			s.served <- s.Serve(ln)
		}
	}()
	t.Cleanup(func() {
		if err := s.shutdownWithin(patience); err != nil {
			t.Errorf("shutdown: %v", err)
		}
		if err := receive(t, s.served); err != nil {
			t.Errorf("Serve: %v", err)
		}
		for _, gauge := range []string{"http_open_connections", "http2_open_connections", "http_concurrent_requests", "http_buffered_bytes"} {
			s.awaitMetric(gauge, 0)
		}
	})
	return s
}

func listen(t *testing.T) net.Listener {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { ln.Close() })
	return ln
}

func (s *server) shutdownWithin(d time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), d)
	defer cancel()
	return s.ShutdownWithContext(ctx)
}

// metric returns a series' value. A label follows the name after a comma, as in
// `http_responses_total,class="2xx"`.
func (s *server) metric(series string) float64 {
	s.t.Helper()
	var text strings.Builder
	s.Metrics().WritePrometheus(&text)
	name, label, labelled := strings.Cut(series, ",")
	if labelled {
		label = "," + label
	}
	for line := range strings.Lines(text.String()) {
		if value, ok := strings.CutPrefix(line, name+`{server_name="default"`+label+"} "); ok {
			n, _ := strconv.ParseFloat(strings.TrimSpace(value), 64)
			return n
		}
	}
	s.t.Fatalf("no series %s in:\n%s", series, &text)
	return 0
}

func (s *server) awaitMetric(series string, want float64) {
	s.t.Helper()
	for deadline := time.Now().Add(patience); s.metric(series) != want; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("%s is %v, want %v", series, s.metric(series), want)
		}
	}
}

func (s *server) awaitClosed(reason string, want float64) {
	s.t.Helper()
	s.awaitMetric(`http_connections_closed_total,reason="`+reason+`"`, want)
}

// A client speaks HTTP/1 over one connection, byte for byte as it is told.
type client struct {
	net.Conn
	t   *testing.T
	tcp *net.TCPConn
	in  *bufio.Reader
}

// dial leaves any TLS handshake to the first read or write.
func (s *server) dial() *client {
	s.t.Helper()
	nc, err := net.Dial("tcp", s.addr)
	must(s.t, err)
	s.t.Cleanup(func() { nc.Close() })
	must(s.t, nc.SetDeadline(time.Now().Add(2*patience)))
	c := &client{Conn: nc, t: s.t, tcp: nc.(*net.TCPConn)}
	if s.transport.tls {
		c.Conn = tls.Client(nc, testcert.ClientConfig())
	}
	c.in = bufio.NewReader(c.Conn)
	return c
}

func get(path string, fields ...string) string {
	return "GET " + path + " HTTP/1.1\r\n" + header(fields)
}

// post returns a head alone.
func post(path string, length int, fields ...string) string {
	return "POST " + path + " HTTP/1.1\r\n" + header(append(fields, fmt.Sprint("Content-Length: ", length)))
}

func postChunked(path string, fields ...string) string {
	return "POST " + path + " HTTP/1.1\r\n" + header(append(fields, "Transfer-Encoding: chunked"))
}

func header(fields []string) string {
	return strings.Join(append([]string{"Host: test"}, fields...), "\r\n") + "\r\n\r\n"
}

func (c *client) send(text string) *client {
	c.t.Helper()
	_, err := io.WriteString(c, text)
	must(c.t, err)
	return c
}

func (c *client) closeWrite() {
	c.t.Helper()
	if secure, ok := c.Conn.(*tls.Conn); ok {
		must(c.t, secure.CloseWrite())
	}
	must(c.t, c.tcp.CloseWrite())
}

// head reads a reply's head, and leaves its body to the caller.
func (c *client) head(method string) *http.Response {
	c.t.Helper()
	reply, err := http.ReadResponse(c.in, &http.Request{Method: method})
	must(c.t, err)
	return reply
}

// expect reads a reply, and checks its status and, if one is given, its body.
func (c *client) expect(status int, body ...string) *http.Response {
	c.t.Helper()
	reply := c.head(http.MethodGet)
	got, err := io.ReadAll(reply.Body)
	must(c.t, err)
	if reply.StatusCode != status || len(body) > 0 && string(got) != body[0] {
		c.t.Fatalf("got %d %.200q, want %d %.200q", reply.StatusCode, got, status, body)
	}
	return reply
}

// expectLast expects a reply that announces the close, and then the close.
func (c *client) expectLast(status int, body ...string) {
	c.t.Helper()
	if !c.expect(status, body...).Close {
		c.t.Fatal("the reply lacks Connection: close")
	}
	c.expectEOF()
}

func (c *client) expectEOF() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.in); len(rest) > 0 || err != nil {
		c.t.Fatalf("got %.200q, %v; want a clean close", rest, err)
	}
	c.tcp.Close()
}

// expectSilence checks that nothing comes for a while, and the connection stays.
func (c *client) expectSilence(d time.Duration) {
	c.t.Helper()
	if secure, ok := c.Conn.(*tls.Conn); ok {
		must(c.t, secure.Handshake()) // which a timeout would ruin
	}
	must(c.t, c.SetReadDeadline(time.Now().Add(d)))
	if got, err := c.in.Peek(1); !isTimeout(err) {
		c.t.Fatalf("got %q, %v; want silence", got, err)
	}
	must(c.t, c.SetReadDeadline(time.Now().Add(patience)))
}

func isTimeout(err error) bool { return errors.Is(err, os.ErrDeadlineExceeded) }

// echo replies with the path and the body.
func echo(ctx *fasthttp.RequestCtx) {
	ctx.Write(ctx.Path())
	ctx.Write(ctx.PostBody())
}

// A barrier holds the requests for /hold in their handler, and echoes all.
type barrier struct {
	entered chan struct{}
	opened  chan struct{}
	open    func()
}

func newBarrier(t *testing.T) *barrier {
	b := &barrier{entered: make(chan struct{}, 1024), opened: make(chan struct{})}
	b.open = sync.OnceFunc(func() { close(b.opened) })
	context.AfterFunc(t.Context(), b.open)
	return b
}

func (b *barrier) handle(ctx *fasthttp.RequestCtx) {
	if string(ctx.Path()) == "/hold" {
		b.entered <- struct{}{}
		<-b.opened
	}
	echo(ctx)
}

// hold returns a client whose request is in the handler.
func (b *barrier) hold(s *server) *client {
	s.t.Helper()
	c := s.dial().send(get("/hold"))
	receive(s.t, b.entered)
	return c
}

func newGate(t *testing.T, config admission.Config) *admission.Gate {
	t.Helper()
	gate, err := admission.New(config)
	must(t, err)
	t.Cleanup(func() { eventually(t, "every admission is released", func() bool { return gate.InFlight() == 0 }) })
	return gate
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func receive[T any](t *testing.T, ch <-chan T) T {
	t.Helper()
	select {
	case v := <-ch:
		return v
	case <-time.After(2 * patience):
		t.Fatal("nothing came")
		panic("unreachable")
	}
}

func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never true: %s", what)
		}
	}
}

type lockedText struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *lockedText) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *lockedText) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}
