//go:build linux

package faults

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

// A transport is the kind of listener that a server is given.
type transport string

const (
	epoll      transport = "epoll"
	wrapped    transport = "wrapped"
	epollTLS   transport = "epoll+tls"
	wrappedTLS transport = "wrapped+tls"
)

var (
	cleartext     = []transport{epoll, wrapped}
	allTransports = []transport{epoll, wrapped, epollTLS, wrappedTLS}
)

func (tr transport) secure() bool { return tr == epollTLS || tr == wrappedTLS }

func (tr transport) serve(s *engine.Server, ln net.Listener) error {
	if tr == wrapped || tr == wrappedTLS {
		ln = struct{ net.Listener }{ln}
	}
	if tr.secure() {
		return s.ServeTLSEmbed(ln, testcert.Cert, testcert.Key)
	}
	return s.Serve(ln)
}

// inTurn runs a test on each transport with the process to itself.
func inTurn(t *testing.T, transports []transport, test func(*testing.T, transport)) {
	for _, tr := range transports {
		t.Run(string(tr), func(t *testing.T) { test(t, tr) })
	}
}

// across runs a test on each transport, alongside other tests.
func across(t *testing.T, transports []transport, test func(*testing.T, transport)) {
	t.Parallel()
	inTurn(t, transports, func(t *testing.T, tr transport) {
		t.Parallel()
		test(t, tr)
	})
}

const (
	// socketBuffer is asked for on both ends in both directions, so that how much the
	// kernel hides of a stall does not depend on the machine's settings.
	socketBuffer = 128 * kib

	// beyondKernel is more than a connection's socket buffers can hold.
	beyondKernel = mib
)

func fixBuffers(_, _ string, raw syscall.RawConn) error {
	var failed error
	err := raw.Control(func(fd uintptr) {
		for _, option := range []int{syscall.SO_SNDBUF, syscall.SO_RCVBUF} {
			failed = errors.Join(failed, syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, option, socketBuffer))
		}
	})
	return errors.Join(err, failed)
}

func listen() (net.Listener, error) {
	config := net.ListenConfig{Control: fixBuffers}
	config.SetMultipathTCP(false)
	return config.Listen(context.Background(), "tcp", "127.0.0.1:0")
}

// A server is an engine under test, with the routes unless it is given a handler.
// When the test ends and its clients have closed, every gauge must return to zero
// with no help from Shutdown.
type server struct {
	*engine.Server
	endpoint
	*routes
	gate *admission.Gate
	logs *logs
}

// newServer returns a server that has no listener yet.
func newServer(t *testing.T, base *fasthttp.Server, options ...engine.Option) *server {
	t.Helper()
	s := &server{endpoint: endpoint{t: t}, routes: newRoutes(), logs: new(logs)}
	if base.Handler == nil {
		base.Handler = s.handle
	}
	var err error
	s.gate, err = admission.New(admission.Config{MaxRequests: 1 << 20}) // a limit makes it count
	check(t, err)
	s.Server, err = engine.New(base, append([]engine.Option{
		engine.WithAdmission(s.gate), engine.WithLogger(slog.New(slog.NewTextHandler(s.logs, nil))),
	}, options...)...)
	check(t, err)
	t.Cleanup(func() {
		defer func() { check(t, s.stop()) }()
		s.release()
		s.awaitEmpty()
	})
	return s
}

func start(t *testing.T, tr transport, base *fasthttp.Server, options ...engine.Option) *server {
	t.Helper()
	s := newServer(t, base, options...)
	s.endpoint = s.open(tr)
	return s
}

// open serves on one more listener.
func (s *server) open(tr transport) endpoint {
	s.t.Helper()
	return s.openWith(tr, func(ln net.Listener) error { return tr.serve(s.Server, ln) })
}

func (s *server) openWith(tr transport, serve func(net.Listener) error) endpoint {
	s.t.Helper()
	ln, err := listen()
	check(s.t, err)
	served := async(func() error { return serve(ln) })
	s.t.Cleanup(func() {
		ln.Close()
		check(s.t, next(s.t, "Serve to return", served))
	})
	return endpoint{s.t, tr, ln.Addr().String()}
}

func (s *server) stop() error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return s.ShutdownWithContext(ctx)
}

// The series that tests read, without their server_name.
const (
	openConns     = "http_open_connections"
	idleConns     = "http_idle_connections"
	running       = "http_concurrent_requests"
	bufferedBytes = "http_buffered_bytes"
	accepted      = "http_connections_accepted_total"
	pauses        = "http_accept_pauses_total"
	panics        = "http_handler_panics_total"
)

func closedFor(reason string) string  { return "http_connections_closed_total:" + reason }
func refusedFor(reason string) string { return "http_requests_refused_total:" + reason }

// readMetrics returns the series that have no label but a reason, if that.
func readMetrics(s *engine.Server) map[string]int {
	var text strings.Builder
	s.Metrics().WritePrometheus(&text)
	values := map[string]int{}
	for line := range strings.Lines(text.String()) {
		name, rest, _ := strings.Cut(line, `{server_name="default"`)
		if labelled, ok := strings.CutPrefix(rest, `,reason="`); ok {
			var reason string
			reason, rest, _ = strings.Cut(labelled, `"`)
			name += ":" + reason
		}
		if value, ok := strings.CutPrefix(rest, "} "); ok {
			values[name], _ = strconv.Atoi(strings.TrimSpace(value))
		}
	}
	return values
}

func (s *server) metric(series string) int {
	s.t.Helper()
	n, ok := readMetrics(s.Server)[series]
	if !ok {
		s.t.Fatalf("there is no series %s", series)
	}
	return n
}

func (s *server) awaitMetric(series string, want int) {
	s.t.Helper()
	if !holds(func() bool { return s.metric(series) == want }) {
		s.t.Fatalf("%s stays at %d, want %d\n%v\n%s", series, s.metric(series), want, readMetrics(s.Server), s.logs)
	}
}

// awaitEmpty waits until the server holds nothing for anyone.
func (s *server) awaitEmpty() {
	s.t.Helper()
	for _, gauge := range []string{openConns, idleConns, "http2_open_connections", running, bufferedBytes} {
		s.awaitMetric(gauge, 0)
	}
	await(s.t, "every admission is released", func() bool { return s.gate.InFlight() == 0 })
	await(s.t, "no connection counts toward Concurrency", func() bool { return s.GetCurrentConcurrency() == 0 })
}

// logs collects the records of a slog.TextHandler, which writes one at a time.
type logs struct {
	mu      sync.Mutex
	records []string
}

func (l *logs) Write(record []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.records = append(l.records, string(record))
	return len(record), nil
}

func (l *logs) all() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.records)
}

func (l *logs) String() string { return strings.Join(l.all(), "") }
