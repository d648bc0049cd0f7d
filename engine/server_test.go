package engine_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/lifecycle"
)

func TestBlockedHandlersDelayNoOtherConnection(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		b := newBarrier(t)
		s := tr.serve(t, b.handle)
		var held []*client
		for range 50 {
			held = append(held, s.dial().send(get("/hold")))
		}
		s.awaitMetric("http_concurrent_requests", 50)
		s.dial().send(get("/free")).expect(200, "/free")
		b.open()
		for _, c := range held {
			c.expect(200, "/hold")
		}
	})
}

func TestABusyConnectionStarvesNoOther(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	s := polled.serve(t, echo, engine.WithLifecycle(lifecycle.Policy{}))
	hog := s.dial()
	defer hog.Close()
	go func() { _, _ = io.Copy(io.Discard, hog) }()
	go func() {
		batch := strings.Repeat(get("/hog"), 1000)
		for err := error(nil); err == nil; {
			_, err = io.WriteString(hog, batch)
		}
	}()
	eventually(t, "the hog is being served", func() bool { return s.metric(`http_responses_total,class="2xx"`) > 1000 })
	c := s.dial()
	for range 10 {
		c.send(get("/modest")).expect(200, "/modest")
	}
}

func TestAPanicGivesA500AndHarmsNoOneElse(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		b := newBarrier(t)
		gate := newGate(t, admission.Config{MaxRequests: 2})
		s := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			if string(ctx.Path()) == "/panic" {
				ctx.WriteString("half a reply")
				panic("boom")
			}
			b.handle(ctx)
		}, engine.WithAdmission(gate))
		other := b.hold(s)
		c := s.dial().send(get("/before") + get("/panic"))
		c.expect(200, "/before")
		c.expectLast(500, "Internal Server Error")
		s.dial().send(get("/after")).expect(200) // so the place was released
		b.open()
		other.expect(200)
		if log := s.log.String(); !strings.Contains(log, "boom") || !strings.Contains(log, "server_test.go") {
			t.Errorf("no stack in the log: %s", log)
		}
		s.awaitMetric("http_handler_panics_total", 1)
	})
}

func TestEveryKindOfSocketIsServed(t *testing.T) {
	for _, listen := range [][2]string{
		{"tcp4", "127.0.0.1:0"}, {"tcp6", "[::1]:0"}, {"unix", filepath.Join(t.TempDir(), "s")},
	} {
		t.Run(listen[0], func(t *testing.T) {
			ln, err := net.Listen(listen[0], listen[1])
			if err != nil && listen[0] == "tcp6" {
				t.Skip("no IPv6 loopback:", err)
			}
			must(t, err)
			s, err := engine.New(&fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
				fmt.Fprint(ctx, ctx.RemoteAddr(), " ", ctx.LocalAddr())
			}})
			must(t, err)
			served := make(chan error)
			go func() { served <- s.Serve(ln) }()
			nc, err := net.Dial(listen[0], ln.Addr().String())
			must(t, err)
			defer nc.Close()
			c := &client{Conn: nc, t: t, in: bufio.NewReader(nc)}
			c.send(get("/")).expect(200, fmt.Sprint(nc.LocalAddr(), " ", nc.RemoteAddr()))

			// Closing the listener ends Serve, and leaves its connections be.
			must(t, ln.Close())
			must(t, receive(t, served))
			c.send(get("/")).expect(200)
		})
	}
}

func TestListenAndServeUNIXReplacesTheFileAndSetsItsMode(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	must(t, os.WriteFile(path, nil, 0o644))
	s, err := engine.New(&fasthttp.Server{Handler: echo})
	must(t, err)
	served := make(chan error)
	go func() { served <- s.ListenAndServeUNIX(path, 0o600) }()
	eventually(t, "the socket is there", func() bool {
		info, err := os.Stat(path)
		return err == nil && info.Mode() == os.ModeSocket|0o600
	})
	nc, err := net.Dial("unix", path)
	must(t, err)
	(&client{Conn: nc, t: t, in: bufio.NewReader(nc)}).send(get("/unix")).expect(200, "/unix")
	nc.Close()
	must(t, s.Shutdown())
	must(t, receive(t, served))
}

func TestIdleConnectionsHoldNoGoroutine(t *testing.T) {
	for _, tr := range []transport{polled, polledTLS} {
		t.Run(tr.name, func(t *testing.T) {
			s := tr.serveWith(t, &fasthttp.Server{Handler: echo, MaxIdleWorkerDuration: time.Millisecond})
			s.dial().send(get("/")).expect(200)
			before := runtime.NumGoroutine()
			for range 100 {
				s.dial().send(get("/")).expect(200)
				s.dial().send("GET / HT") // nor do those in the middle of a request
			}
			s.awaitMetric("http_idle_connections", 101)
			eventually(t, "the goroutines have gone", func() bool { return runtime.NumGoroutine() <= before })
		})
	}
}

func TestBadSettingsAreRefusedByName(t *testing.T) {
	base := &fasthttp.Server{Handler: echo}
	for want, option := range map[string]engine.Option{
		"WithMaxConnections(-1)": engine.WithMaxConnections(-1),
		"WithIdleTimeout(-1s)":   engine.WithIdleTimeout(-time.Second),
		"WithAdmission(nil)":     engine.WithAdmission(nil),
		"MaxAge":                 engine.WithLifecycle(lifecycle.Policy{MaxAge: -1}),
	} {
		if _, err := engine.New(base, option); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %s", err, want)
		}
	}
	if _, err := engine.New(&fasthttp.Server{}); err == nil {
		t.Error("a server without a handler was accepted")
	}
}

func TestReconfigureReachesOpenConnectionsOrChangesNothing(t *testing.T) {
	s := polled.serve(t, echo)
	c := s.dial()
	c.send(get("/")).expect(200)
	if err := s.Reconfigure(engine.WithMaxConnections(5), engine.WithName("other")); err == nil {
		t.Error("the name was changed")
	}
	s.awaitMetric("http_connection_limit", 0)

	must(t, s.Reconfigure(engine.WithMaxConnections(5), engine.WithKeepAliveHeader(true)))
	s.awaitMetric("http_connection_limit", 5)
	if got := c.send(get("/")).expect(200).Header.Get("Keep-Alive"); got != "timeout=120" {
		t.Errorf("Keep-Alive: %q", got)
	}
	must(t, s.Reconfigure(engine.WithLifecycle(lifecycle.Policy{MaxRequestCount: 3})))
	c.send(get("/")).expectLast(200)
}
