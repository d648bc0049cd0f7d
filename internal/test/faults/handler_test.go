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
)

func TestHandlersThatNeverReturnDelayNoOneElse(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		const stuck = 32
		s := start(t, tr, &fasthttp.Server{}, engine.WithShutdownTimeout(50*time.Millisecond))
		var clients []*client
		for range stuck {
			clients = append(clients, s.dial().send(get("/say?before")+get("/hold")))
		}
		for _, c := range clients {
			c.wantBody("before")
		}
		s.awaitMetric(running, stuck)
		s.probe()

		err := next(t, "Shutdown to give up", async(s.Shutdown))
		if !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), fmt.Sprint(stuck, " handlers")) {
			t.Errorf("got %v, want the deadline and the number of handlers", err)
		}
		for _, c := range clients {
			c.wantCut()
		}
		s.awaitMetric(openConns, 0)
	})
}

func TestHandlerThatUnwindsGives500AfterEarlierReplies(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{})
		const rounds = 10 // more than there are loops, each of which loses a runner
		for range rounds {
			for _, path := range []string{"/goexit", "/panic"} {
				c := s.dial().send(get("/say?a") + post(path, filler(40*kib)) + get("/say?never"))
				c.wantBody("a").wantLast(http.StatusInternalServerError)
			}
		}
		s.awaitMetric(panics, 2*rounds)
		s.probe()
	})
}

func TestSlowHandlerMayPanicWhileEarlierRepliesAreSent(t *testing.T) {
	t.Parallel()
	app := newRoutes()
	s := start(t, epoll, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
		if string(ctx.Path()) == "/panic" {
			time.Sleep(300 * time.Millisecond) // a wait on the client would order the two
		}
		app.handle(ctx)
	}})
	s.dial().send(get("/say?a") + get("/panic")).wantBody("a").wantLast(http.StatusInternalServerError)
}

// The descriptor's number is soon another client's, who must see none of this.
func TestConnectionKeptAfterItClosedReachesNoOne(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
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
		s.dial().send(get("/keep?a")).wantBody("a").reset()
		s.dial().send(get("/keep/hijacked?b")).wantBody("b").reset()
		s.awaitEmpty()

		var heirs []*client
		for range 8 {
			heirs = append(heirs, s.dial().send(get("/say?one")).wantBody("one").send("GET /say?two HTTP/1.1\r\n"))
		}
		for range cap(kept) {
			stale := next(t, "a kept connection", kept)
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
			c.send("Host: faults\r\n\r\n").wantBody("two")
		}
	})
}

func TestBodyStreamKeptAfterItsRequestReadsNothing(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		kept := make(chan io.Reader, 2)
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			kept <- ctx.RequestBodyStream()
		}})
		c := s.dial().send(post("/", "first")).wantBody("").send(post("/", "second")).wantBody("")
		if got, err := io.ReadAll(next(t, "the stream", kept)); len(got) > 0 || err == nil {
			t.Errorf("read %q, with error %v", got, err)
		}
		c.send(get("/")).wantBody("")
	})
}

func TestTimedOutHandlerMayGoOnReadingItsBody(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		read := make(chan error, 1)
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true, Handler: fasthttp.TimeoutHandler(func(ctx *fasthttp.RequestCtx) {
			_, err := io.Copy(io.Discard, ctx.RequestBodyStream())
			read <- err
		}, 50*time.Millisecond, "too slow")})
		c := s.dial().send(declare("/", 1<<30) + filler(16*kib))
		c.keepSending("more", time.Millisecond)
		c.wantLast(http.StatusRequestTimeout)
		if next(t, "the handler's read to end", read) == nil {
			t.Error("the handler took part of the body for all of it")
		}
	})
}

func TestTimedOutHandlerGetsDoneByTheEndOfShutdown(t *testing.T) {
	t.Parallel()
	told := make(chan struct{})
	s := start(t, epoll, &fasthttp.Server{Handler: fasthttp.TimeoutHandler(func(ctx *fasthttp.RequestCtx) {
		<-ctx.Done()
		close(told)
	}, time.Millisecond, "too slow")})
	c := s.dial().send(get("/"))
	c.want(http.StatusRequestTimeout)
	c.reset()
	check(t, s.stop())
	next(t, "Done to close", told)
}
