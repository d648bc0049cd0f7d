package engine_test

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/lifecycle"
)

// beginShutdown returns once the listener has closed.
func (s *server) beginShutdown(within time.Duration) <-chan error {
	s.t.Helper()
	done := make(chan error, 1)
	go func() { done <- s.shutdownWithin(within) }()
	must(s.t, receive(s.t, s.served))
	return done
}

func TestShutdownClosesIdleAndSilentConnectionsAfterAGrace(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		s := tr.serve(t, echo)
		silent, idle := s.dial(), s.dial()
		idle.send(get("/")).expect(200)
		must(t, s.Shutdown())
		idle.expectEOF()
		if got, err := io.ReadAll(silent.tcp); len(got) > 0 || err != nil {
			t.Errorf("the silent connection got %q, %v", got, err)
		}
		s.awaitClosed("shutdown", 2)
	})
}

func TestRunningWorkFinishesUncancelledDuringADrain(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		b := newBarrier(t)
		s := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			if b.handle(ctx); ctx.Err() != nil {
				ctx.Error("cancelled", 500)
			}
		})
		uploading := s.dial()
		uploading.send(post("/", 1, "Expect: 100-continue")).expect(100)
		running := b.hold(s)
		done := s.beginShutdown(patience)
		running.expectSilence(1200 * time.Millisecond) // past the grace for idle connections
		b.open()
		running.expectLast(200, "/hold")
		uploading.send("x").expectLast(200, "/x")
		must(t, receive(t, done))
	})
}

func TestTheDrainDelayServesAsUsualWhileUnready(t *testing.T) {
	var readiness lifecycle.Readiness
	s := polled.serve(t, readiness.Middleware(echo), engine.WithReadiness(&readiness), engine.WithDrainDelay(time.Hour))
	c := s.dial()
	c.send(get("/health/ready")).expect(200)
	done := make(chan error)
	go func() { done <- s.Shutdown() }()
	eventually(t, "it is draining", func() bool { return readiness.Phase() == lifecycle.Draining })
	c.send(get("/health/ready")).expect(503)
	c.send(get("/health/live")).expect(200)
	if s.dial().send(get("/new")).expect(200, "/new").Close {
		t.Error("a reply closed its connection during the delay")
	}
	must(t, s.Reconfigure(engine.WithDrainDelay(0)))
	must(t, receive(t, done))
}

func TestConnectionsInTheAcceptQueueAreServedByADrain(t *testing.T) {
	b := newBarrier(t)
	s := polled.serve(t, b.handle, engine.WithMaxConnections(1))
	running := b.hold(s)
	var queued []*client
	for range 5 {
		queued = append(queued, s.dial().send(get("/queued", "Connection: close")))
	}
	done := make(chan error)
	go func() { done <- s.Shutdown() }()
	running.expectSilence(100 * time.Millisecond)
	b.open()
	running.expect(200)
	for _, c := range queued {
		c.expectLast(200, "/queued")
	}
	must(t, receive(t, done))
}

func TestEveryRequestThatAHandlerSawIsAnsweredThroughEvictionAndDrain(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		var unanswered sync.Map
		s := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			n, _ := strconv.ParseInt(string(ctx.PostBody()), 10, 64)
			unanswered.Store(n, true)
			echo(ctx)
		}, engine.WithMaxConnections(6))
		var clients sync.WaitGroup
		var next atomic.Int64
		var over atomic.Bool
		for range 8 {
			clients.Go(func() {
				// A connection that the closing listener resets has reached no handler.
				_ = converse(s, over.Load, &next, func(n int64, _ bool) { unanswered.Delete(n) })
			})
		}
		eventually(t, "there is traffic", func() bool { return next.Load() > 200 })
		done := s.beginShutdown(patience)
		over.Store(true) // the port may be another test's by now
		must(t, receive(t, done))
		clients.Wait()
		for n := range unanswered.Range {
			t.Errorf("request %v was handled and not answered", n)
		}
	})
}

func TestTheDeadlineTellsAndClosesEverythingAndSaysSo(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		started, told := make(chan struct{}, 3), make(chan string, 3)
		s := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			done, name := ctx.Done(), string(ctx.Path())
			ignoreIt := func() { started <- struct{}{}; <-done; told <- name; <-t.Context().Done() }
			switch name {
			case "/stream":
				ctx.SetBodyStreamWriter(func(*bufio.Writer) { ignoreIt() })
			case "/hijack":
				ctx.Hijack(func(net.Conn) { ignoreIt() })
			default:
				ignoreIt()
			}
		})
		var clients []*client
		for _, path := range []string{"/stream", "/hijack", "/ordinary"} {
			clients = append(clients, s.dial().send(get(path)))
			receive(t, started)
		}
		ctx, deadline := context.WithCancel(context.Background())
		defer deadline()
		done := make(chan error)
		go func() { done <- s.ShutdownWithContext(ctx) }()
		if first := receive(t, told) + receive(t, told); strings.Contains(first, "ordinary") {
			t.Errorf("told at once: %s", first)
		}
		clients[2].expectSilence(50 * time.Millisecond)
		if len(told) > 0 {
			t.Error("the ordinary handler was told before the deadline")
		}
		deadline()
		receive(t, told)
		if err := receive(t, done); !errors.Is(err, context.Canceled) || !strings.Contains(err.Error(), "force-closed 3 ") {
			t.Errorf("Shutdown: %v", err)
		}
		for _, c := range clients {
			if _, err := io.Copy(io.Discard, c); isTimeout(err) {
				t.Error("a connection is still open")
			}
		}
	})
}

func TestADeadlineThatCutsOnlyIdleConnectionsIsNoError(t *testing.T) {
	s := polled.serve(t, echo)
	c := s.dial()
	c.send(get("/")).expect(200)
	s.awaitMetric("http_idle_connections", 1)
	must(t, s.shutdownWithin(time.Millisecond))
	c.expectEOF()
}
