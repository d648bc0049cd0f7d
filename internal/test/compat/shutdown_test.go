package compat

import (
	"context"
	"errors"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/kit"
)

// beginShutdown returns once the server has stopped accepting.
func (s *site) beginShutdown() <-chan error {
	result := make(chan error, 1)
	go func() { result <- s.shutDown() }()
	kit.Receive(s.rig, s.stopped)
	time.Sleep(2 * brief) // for the engine's drain to begin, which follows at once
	return result
}

// replyDuringShutdown returns the reply of a handler that a shutdown overtakes. Its
// body is the context's error.
func replyDuringShutdown(r rig, base *fasthttp.Server) kit.Reply {
	entered, resume := make(chan struct{}), make(chan struct{})
	base.Handler = func(ctx *fasthttp.RequestCtx) {
		close(entered)
		<-resume
		fmt.Fprint(ctx, ctx.Err())
	}
	s := r.serve(base)
	c := s.dial().Send(kit.Get("/"))
	kit.Receive(r, entered)
	result := s.beginShutdown()
	close(resume)
	got := c.Reply()
	kit.Check(r, c.Close())
	kit.Check(r, kit.Receive(r, result))
	return got
}

func TestCloseOnShutdownMarksTheRepliesOfADrain(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		equal(r, "closes", replyDuringShutdown(r, &fasthttp.Server{CloseOnShutdown: true}).Close, true)
	})
}

func TestDifferenceADrainLetsHandlersFinishAndAlwaysSaysClose(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		got := replyDuringShutdown(r, new(fasthttp.Server))
		equal(r, "the context's error", got.Text, either(r, "context canceled", "<nil>"))
		equal(r, "closes", got.Close, r.onEngine)
	})
}

func TestDifferenceADrainGivesIdleConnectionsAGrace(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.handle(hello)
		c := s.dial()
		c.Ask(kit.Get("/"))
		began, result := time.Now(), s.beginShutdown()
		equal(r, "last words", c.Rest(), "")
		r.tookAtLeast(either(r, 0, 900*time.Millisecond), began)
		kit.Check(r, c.Close())
		kit.Check(r, kit.Receive(r, result))
	})
}

func TestDifferenceShutdownWaitsForHijackersAndClosesThemAtItsDeadline(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		s := r.handle(hijackToEcho)
		c := upgrade(s.dial())
		ctx, cancel := context.WithTimeout(r.Context(), either(r, kit.Patience, 3*brief))
		defer cancel()
		equal(r, "the deadline passed", errors.Is(s.ShutdownWithContext(ctx), context.DeadlineExceeded), r.onEngine)
		if r.onEngine {
			equal(r, "the rest", c.Rest(), "")
		} else {
			equal(r, "echo", c.Send("a\n").Line(), "a\n")
		}
	})
}

func TestDifferenceAServerNeverServesAfterShutdown(t *testing.T) {
	onBoth(t, []transport{tcp}, func(r rig) {
		s := r.handle(hello)
		s.dial().Send(kit.Get("/", kit.Closing)).Rest()
		kit.Check(r, s.shutDown())
		again := s.listen(nil)
		defer again.Close()
		if r.onEngine {
			kit.Check(r, s.Serve(again))
			_, err := again.Accept()
			equal(r, "the listener is closed", errors.Is(err, net.ErrClosed), true)
		} else {
			go func() { _ = s.Serve(again) }()
			equal(r, "body", s.dial().Ask(kit.Get("/")).Text, "hello")
		}
	})
}

func TestTheFasthttpServersOwnShutdownDrainsWithinItsDeadline(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		entered, resume := make(chan struct{}), make(chan struct{})
		base := &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
			close(entered)
			<-resume
			hello(ctx)
		}}
		s := r.serve(base)
		c := s.dial().Send(kit.Get("/"))
		kit.Receive(r, entered)
		ctx, cancel := context.WithTimeout(r.Context(), brief)
		defer cancel()
		equal(r, "error", base.ShutdownWithContext(ctx), context.DeadlineExceeded)
		kit.Receive(r, s.stopped)
		close(resume)
		equal(r, "the request in flight", c.Reply().Text, "hello")
	})
}
