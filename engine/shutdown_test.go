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
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/lifecycle"
)

func TestShutdownClosesIdleAndSilentConnectionsAfterAGrace(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := tr.Handle(t, echo)
		silent, idle := s.Dial(), s.Dial()
		idle.Send(kit.Get("/")).Want(200)
		kit.Check(t, s.Shutdown())
		idle.WantEnd()
		if got, err := io.ReadAll(silent.TCP); len(got) > 0 || err != nil {
			t.Errorf("the silent connection got %q, %v", got, err)
		}
		s.AwaitMetric(kit.ClosedFor("shutdown"), 2)
	})
}

func TestRunningWorkFinishesUncancelledDuringADrain(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		b := newBarrier(t)
		s := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			if b.handle(ctx); ctx.Err() != nil {
				ctx.Error("cancelled", 500)
			}
		})
		uploading := s.Dial()
		uploading.Send(kit.Declare("/", 1, kit.Expect)).Want(100)
		running := b.hold(s)
		done := s.BeginShutdown()
		running.WantSilence(1200 * time.Millisecond)
		b.open()
		running.WantLast(200, "/hold")
		uploading.Send("x").WantLast(200, "/x")
		kit.Check(t, kit.Receive(t, done))
	})
}

func TestTheDrainDelayServesAsUsualWhileUnready(t *testing.T) {
	var readiness lifecycle.Readiness
	s := kit.Polled.Handle(t, readiness.Middleware(echo), engine.WithReadiness(&readiness), engine.WithDrainDelay(time.Hour))
	c := s.Dial()
	c.Send(kit.Get("/health/ready")).Want(200)
	done := make(chan error)
	go func() { done <- s.Shutdown() }()
	kit.Eventually(t, "it is draining", func() bool { return readiness.Phase() == lifecycle.Draining })
	c.Send(kit.Get("/health/ready")).Want(503)
	c.Send(kit.Get("/health/live")).Want(200)
	if s.Dial().Send(kit.Get("/new")).Want(200, "/new").Close {
		t.Error("a reply closed its connection during the delay")
	}
	kit.Check(t, s.Reconfigure(engine.WithDrainDelay(0)))
	kit.Check(t, kit.Receive(t, done))
}

func TestConnectionsInTheAcceptQueueAreServedByADrain(t *testing.T) {
	b := newBarrier(t)
	s := kit.Polled.Handle(t, b.handle, engine.WithMaxConnections(1))
	running := b.hold(s)
	var queued []*kit.Client
	for range 5 {
		queued = append(queued, s.Dial().Send(kit.Get("/queued", kit.Closing)))
	}
	done := make(chan error)
	go func() { done <- s.Shutdown() }()
	running.WantSilence(100 * time.Millisecond)
	b.open()
	running.Want(200)
	for _, c := range queued {
		c.WantLast(200, "/queued")
	}
	kit.Check(t, kit.Receive(t, done))
}

func TestEveryRequestThatAHandlerSawIsAnsweredThroughEvictionAndDrain(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		var unanswered sync.Map
		s := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			n, _ := strconv.ParseInt(string(ctx.PostBody()), 10, 64)
			unanswered.Store(n, true)
			echo(ctx)
		}, engine.WithMaxConnections(6))
		var clients sync.WaitGroup
		var next atomic.Int64
		var over atomic.Bool
		for range 8 {
			clients.Go(func() {
				_ = converse(s, over.Load, &next, func(n int64, _ bool) { unanswered.Delete(n) })
			})
		}
		kit.Eventually(t, "there is traffic", func() bool { return next.Load() > 100 })
		done := s.BeginShutdown()
		over.Store(true)
		kit.Check(t, kit.Receive(t, done))
		clients.Wait()
		for n := range unanswered.Range {
			t.Errorf("request %v was handled and not answered", n)
		}
	})
}

func TestTheDeadlineTellsAndClosesEverythingAndSaysSo(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		started, told := make(chan struct{}, 3), make(chan string, 3)
		s := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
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
		var clients []*kit.Client
		for _, path := range []string{"/stream", "/hijack", "/ordinary"} {
			clients = append(clients, s.Dial().Send(kit.Get(path)))
			kit.Receive(t, started)
		}
		ctx, deadline := context.WithCancel(context.Background())
		defer deadline()
		done := make(chan error)
		go func() { done <- s.ShutdownWithContext(ctx) }()
		if first := kit.Receive(t, told) + kit.Receive(t, told); strings.Contains(first, "ordinary") {
			t.Errorf("told at once: %s", first)
		}
		clients[2].WantSilence(50 * time.Millisecond)
		if len(told) > 0 {
			t.Error("the ordinary handler was told before the deadline")
		}
		deadline()
		kit.Receive(t, told)
		if err := kit.Receive(t, done); !errors.Is(err, context.Canceled) || !strings.Contains(err.Error(), "force-closed 3 ") {
			t.Errorf("Shutdown: %v", err)
		}
		for _, c := range clients {
			if _, err := io.Copy(io.Discard, c); kit.IsTimeout(err) {
				t.Error("a connection is still open")
			}
		}
	})
}

func TestADeadlineThatCutsOnlyIdleConnectionsIsNoError(t *testing.T) {
	s := kit.Polled.Handle(t, echo)
	c := s.Dial()
	c.Send(kit.Get("/")).Want(200)
	s.AwaitMetric(kit.IdleConns, 1)
	kit.Check(t, s.StopWithin(time.Millisecond))
	c.WantEnd()
}
