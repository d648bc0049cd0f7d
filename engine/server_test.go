package engine_test

import (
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
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/lifecycle"
)

func TestBlockedHandlersDelayNoOtherConnection(t *testing.T) {
	kit.Across(t, kit.Distinct, func(t *testing.T, tr kit.Transport) {
		crowd := 4 * runtime.GOMAXPROCS(0) // several on each loop
		b := newBarrier(t)
		s := tr.Handle(t, b.handle)
		var held []*kit.Client
		for range crowd {
			held = append(held, s.Dial().Send(kit.Get("/hold")))
		}
		s.AwaitMetric(kit.Running, crowd)
		s.Dial().Send(kit.Get("/free")).Want(200, "/free")
		b.open()
		for _, c := range held {
			c.Want(200, "/hold")
		}
	})
}

func TestABusyConnectionStarvesNoOther(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	s := kit.Polled.Handle(t, echo, engine.WithLifecycle(lifecycle.Policy{}))
	hog := s.Dial().KeepSending(strings.Repeat(kit.Get("/hog"), 1000), 0)
	go func() { _, _ = io.Copy(io.Discard, hog) }()
	kit.Eventually(t, "the hog is being served", func() bool { return s.Metric(`http_responses_total,class="2xx"`) > 1000 })
	c := s.Dial()
	for range 10 {
		c.Send(kit.Get("/modest")).Want(200, "/modest")
	}
}

func TestAPanicGivesA500AndHarmsNoOneElse(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		b := newBarrier(t)
		gate := kit.NewGate(t, admission.Config{MaxRequests: 2})
		s := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			if string(ctx.Path()) == "/panic" {
				ctx.WriteString("half a reply")
				panic("boom")
			}
			b.handle(ctx)
		}, engine.WithAdmission(gate))
		other := b.hold(s)
		c := s.Dial().Send(kit.Get("/before") + kit.Get("/panic"))
		c.Want(200, "/before")
		c.WantLast(500, "Internal Server Error")
		s.Dial().Send(kit.Get("/after")).Want(200)
		b.open()
		other.Want(200)
		if log := s.Log.String(); !strings.Contains(log, "boom") || !strings.Contains(log, "server_test.go") {
			t.Errorf("no stack in the log: %s", log)
		}
		s.AwaitMetric(kit.Panics, 1)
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
			kit.Check(t, err)
			s, err := engine.New(&fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
				fmt.Fprint(ctx, ctx.RemoteAddr(), " ", ctx.LocalAddr())
			}})
			kit.Check(t, err)
			served := make(chan error)
			go func() { served <- s.Serve(ln) }()
			nc, err := net.Dial(listen[0], ln.Addr().String())
			kit.Check(t, err)
			defer nc.Close()
			c := kit.NewClient(t, nc)
			c.Send(kit.Get("/")).Want(200, fmt.Sprint(nc.LocalAddr(), " ", nc.RemoteAddr()))

			// Closing the listener ends Serve, and leaves its connections be.
			kit.Check(t, ln.Close())
			kit.Check(t, kit.Receive(t, served))
			c.Send(kit.Get("/")).Want(200)
		})
	}
}

func TestListenAndServeUNIXReplacesTheFileAndSetsItsMode(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	kit.Check(t, os.WriteFile(path, nil, 0o644))
	s, err := engine.New(&fasthttp.Server{Handler: echo})
	kit.Check(t, err)
	served := make(chan error)
	go func() { served <- s.ListenAndServeUNIX(path, 0o600) }()
	kit.Eventually(t, "the socket is there", func() bool {
		info, err := os.Stat(path)
		return err == nil && info.Mode() == os.ModeSocket|0o600
	})
	nc, err := net.Dial("unix", path)
	kit.Check(t, err)
	kit.NewClient(t, nc).Send(kit.Get("/unix")).Want(200, "/unix")
	nc.Close()
	kit.Check(t, s.Shutdown())
	kit.Check(t, kit.Receive(t, served))
}

func TestIdleConnectionsHoldNoGoroutine(t *testing.T) {
	for _, tr := range []kit.Transport{kit.Polled, kit.PolledTLS} {
		t.Run(tr.Name, func(t *testing.T) {
			s := tr.Start(t, &fasthttp.Server{Handler: echo, MaxIdleWorkerDuration: time.Millisecond})
			s.Dial().Send(kit.Get("/")).Want(200)
			before := runtime.NumGoroutine()
			for range 20 {
				s.Dial().Send(kit.Get("/")).Want(200)
				s.Dial().Send("GET / HT") // nor do those in the middle of a request
			}
			s.AwaitMetric(kit.IdleConns, 21)
			kit.Eventually(t, "the goroutines have gone", func() bool { return runtime.NumGoroutine() <= before })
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
	s := kit.Polled.Handle(t, echo)
	c := s.Dial()
	c.Send(kit.Get("/")).Want(200)
	if err := s.Reconfigure(engine.WithMaxConnections(5), engine.WithName("other")); err == nil {
		t.Error("the name was changed")
	}
	s.AwaitMetric("http_connection_limit", 0)

	kit.Check(t, s.Reconfigure(engine.WithMaxConnections(5), engine.WithKeepAliveHeader(true)))
	s.AwaitMetric("http_connection_limit", 5)
	if got := c.Send(kit.Get("/")).Want(200).Header.Get("Keep-Alive"); got != "timeout=120" {
		t.Errorf("Keep-Alive: %q", got)
	}
	kit.Check(t, s.Reconfigure(engine.WithLifecycle(lifecycle.Policy{MaxRequestCount: 3})))
	c.Send(kit.Get("/")).WantLast(200)
}
