//go:build linux

package faults

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestHandlersThatNeverReturnDelayNoOneElse(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		const stuck = 32
		s := start(t, tr, &fasthttp.Server{}, engine.WithShutdownTimeout(50*time.Millisecond))
		var clients []*kit.Client
		for range stuck {
			clients = append(clients, s.Dial().Send(kit.Get("/say?before")+kit.Get("/hold")))
		}
		for _, c := range clients {
			c.WantBody("before")
		}
		s.AwaitMetric(kit.Running, stuck)
		probe(s.Endpoint)

		err := kit.Receive(t, kit.Async(s.Shutdown))
		if !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), fmt.Sprint(stuck, " handlers")) {
			t.Errorf("got %v, want the deadline and the number of handlers", err)
		}
		for _, c := range clients {
			c.Rest()
		}
		s.AwaitMetric(kit.OpenConns, 0)
	})
}

func TestHandlerThatUnwindsGives500AfterEarlierReplies(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		const rounds = 10 // more than there are loops, each of which loses a runner
		for range rounds {
			for _, path := range []string{"/goexit", "/panic"} {
				c := s.Dial().Send(kit.Get("/say?a") + kit.Post(path, filler(40*kib)) + kit.Get("/say?behind"))
				c.WantBody("a").WantFailure(http.StatusInternalServerError)
			}
		}
		s.AwaitMetric(kit.Panics, 2*rounds)
		probe(s.Endpoint)
	})
}

func TestSlowHandlerMayPanicWhileEarlierRepliesAreSent(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		app := newRoutes()
		s := start(t, tr, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
			if string(ctx.Path()) == "/panic" {
				time.Sleep(300 * time.Millisecond) // a wait on the client would order the two
			}
			app.handle(ctx)
		}})
		s.Dial().Send(kit.Get("/say?a") + kit.Get("/panic")).WantBody("a").WantFailure(http.StatusInternalServerError)
	})
}

// The descriptor's number is soon another client's, who must see none of this.
func TestConnectionKeptAfterItClosedReachesNoOne(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		kept, app := make(chan net.Conn, 2), newRoutes()
		s := start(t, tr, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
			switch string(ctx.Path()) {
			case "/keep":
				kept <- ctx.Conn()
			case "/keep/hijacked":
				ctx.Hijack(func(c net.Conn) { kept <- c })
			}
			app.handle(ctx)
		}})
		s.Dial().Send(kit.Get("/keep?a")).WantBody("a").Reset()
		if !tr.HTTP2 {
			s.Dial().Send(kit.Get("/keep/hijacked?b")).WantBody("b").Reset()
		}
		s.awaitEmpty()
		kit.Eventually(t, "the connections are kept", func() bool { return tr.HTTP2 && len(kept) == 1 || len(kept) == 2 })

		var heirs []*kit.Client
		for range 8 {
			heirs = append(heirs, s.Dial().Send(kit.Get("/say?one")).WantBody("one").Send(kit.Declare("/echo", 3)+"t"))
		}
		for range len(kept) {
			stale := kit.Receive(t, kept)
			if _, err := io.WriteString(stale, "stale"); err == nil {
				t.Errorf("%T: a write succeeded", stale)
			}
			if n, err := stale.Read(make([]byte, 64)); n > 0 || err == nil {
				t.Errorf("%T: read %d bytes, with error %v", stale, n, err)
			}
			if stale.SetDeadline(time.Unix(1, 0)) == nil {
				t.Errorf("%T: a deadline was set", stale)
			}
			stale.Close()
		}
		for _, c := range heirs {
			c.Send("wo").WantBody("two")
		}
	})
}

func TestBodyStreamKeptAfterItsRequestReadsNothing(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		kept := make(chan io.Reader, 3)
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			kept <- ctx.RequestBodyStream()
		}})
		c := s.Dial().Send(kit.Post("/", "first")).WantBody("").Send(kit.Post("/", "second")).WantBody("")
		if got, err := io.ReadAll(kit.Receive(t, kept)); len(got) > 0 || err == nil {
			t.Errorf("read %q, with error %v", got, err)
		}
		c.Send(kit.Get("/")).WantBody("")
	})
}

func TestTimedOutHandlerMayGoOnReadingItsBody(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		read := make(chan error, 1)
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true, Handler: fasthttp.TimeoutHandler(func(ctx *fasthttp.RequestCtx) {
			_, err := io.Copy(io.Discard, ctx.RequestBodyStream())
			read <- err
		}, 50*time.Millisecond, "too slow")})
		c := s.Dial().Send(kit.Declare("/", 1<<30) + filler(16*kib))
		c.KeepSending("more", time.Millisecond)
		c.WantFailure(http.StatusRequestTimeout)
		if kit.Receive(t, read) == nil {
			t.Error("the handler took part of the body for all of it")
		}
	})
}

func TestTimedOutHandlerGetsDoneByTheEndOfShutdown(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		told := make(chan struct{})
		s := start(t, tr, &fasthttp.Server{Handler: fasthttp.TimeoutHandler(func(ctx *fasthttp.RequestCtx) {
			<-ctx.Done()
			close(told)
		}, time.Millisecond, "too slow")})
		c := s.Dial().Send(kit.Get("/"))
		c.Want(http.StatusRequestTimeout)
		c.Reset()
		kit.Check(t, s.Stop())
		kit.Receive(t, told)
	})
}
