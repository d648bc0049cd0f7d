package compat

import (
	"context"
	"errors"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

// beginShutdown returns once the server has stopped accepting.
func (s *site) beginShutdown() <-chan error {
	result := make(chan error, 1)
	go func() { result <- s.shutDown() }()
	await(s.rig, s.stopped)
	time.Sleep(2 * brief) // for the engine's drain to begin, which follows at once
	return result
}

// replyDuringShutdown returns the reply of a handler that a shutdown overtakes. Its
// body is the context's error.
func replyDuringShutdown(r rig, base *fasthttp.Server) reply {
	entered, resume := make(chan struct{}), make(chan struct{})
	base.Handler = func(ctx *fasthttp.RequestCtx) {
		close(entered)
		<-resume
		fmt.Fprint(ctx, ctx.Err())
	}
	s := r.serve(base)
	c := s.dial().send(get("/"))
	await(r, entered)
	result := s.beginShutdown()
	close(resume)
	got := c.reply()
	r.must(c.Close())
	r.must(await(r, result))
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
		equal(r, "the context's error", got.body, either(r, "context canceled", "<nil>"))
		equal(r, "closes", got.Close, r.onEngine)
	})
}

func TestDifferenceADrainGivesIdleConnectionsAGrace(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.handle(hello)
		c := s.dial()
		c.ask(get("/"))
		began, result := time.Now(), s.beginShutdown()
		equal(r, "last words", c.rest(), "")
		r.tookAtLeast(either(r, 0, 900*time.Millisecond), began)
		r.must(c.Close())
		r.must(await(r, result))
	})
}

func TestDifferenceShutdownWaitsForHijackersAndClosesThemAtItsDeadline(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.handle(hijackToEcho)
		c := s.dial().upgrade()
		ctx, cancel := context.WithTimeout(r.Context(), either(r, patience, 3*brief))
		defer cancel()
		equal(r, "the deadline passed", errors.Is(s.ShutdownWithContext(ctx), context.DeadlineExceeded), r.onEngine)
		if r.onEngine {
			equal(r, "the rest", c.rest(), "")
		} else {
			equal(r, "echo", c.send("a\n").line(), "a\n")
		}
	})
}

func TestDifferenceAServerNeverServesAfterShutdown(t *testing.T) {
	onBoth(t, []transport{tcp}, func(r rig) {
		s := r.handle(hello)
		s.dial().send(get("/", closing)).rest()
		r.must(s.shutDown())
		again := s.listen(nil)
		defer again.Close()
		if r.onEngine {
			r.must(s.Serve(again))
			_, err := again.Accept()
			equal(r, "the listener is closed", errors.Is(err, net.ErrClosed), true)
		} else {
			go func() { _ = s.Serve(again) }()
			equal(r, "body", s.dial().ask(get("/")).body, "hello")
		}
	})
}

func TestTheFasthttpServersOwnShutdownDrainsWithinItsDeadline(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		entered, resume := make(chan struct{}), make(chan struct{})
		base := &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
			close(entered)
			<-resume
			hello(ctx)
		}}
		s := r.serve(base)
		c := s.dial().send(get("/"))
		await(r, entered)
		ctx, cancel := context.WithTimeout(r.Context(), brief)
		defer cancel()
		equal(r, "error", base.ShutdownWithContext(ctx), context.DeadlineExceeded)
		await(r, s.stopped)
		close(resume)
		equal(r, "the request in flight", c.reply().body, "hello")
	})
}
