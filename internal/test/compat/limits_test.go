package compat

import (
	"bufio"
	"io"
	"net"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

// streamForever replies with a line every millisecond, until writing fails.
func streamForever(ctx *fasthttp.RequestCtx, failed chan<- struct{}) {
	ctx.SetBodyStreamWriter(func(w *bufio.Writer) {
		for ; ; time.Sleep(time.Millisecond) {
			_, _ = w.WriteString("more\n")
			if w.Flush() != nil {
				close(failed)
				return
			}
		}
	})
}

// trickle sends a byte every few milliseconds, until the connection ends.
func (c *client) trickle() *client {
	go func() {
		for _, err := io.WriteString(c, "x"); err == nil; _, err = io.WriteString(c, "x") {
			time.Sleep(10 * time.Millisecond)
		}
	}()
	return c
}

func (r rig) tookAtLeast(least time.Duration, since time.Time) {
	r.Helper()
	if took := time.Since(since); took < least {
		r.Errorf("it took %v, want at least %v", took, least)
	}
}

func TestReadTimeoutBoundsAWholeRequestDespiteProgress(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		const timeout = 5 * brief
		s := r.serve(&fasthttp.Server{Handler: echo, ReadTimeout: timeout})
		for start, want := range map[string]int{"GET / HTTP/1.1\r\nSlow:": either(r, 400, 408), head("POST", "/", length(1<<20)): 408} {
			began := time.Now()
			equal(r, start, s.dial().send(start).trickle().reply().StatusCode, want)
			r.tookAtLeast(timeout, began)
		}
	})
}

func TestReadTimeoutBoundsAStreamedBody(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{ReadTimeout: 5 * brief, StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			_, err := io.Copy(io.Discard, ctx.RequestBodyStream())
			ctx.WriteString(classify(err))
		}})
		got := s.dial().send(head("POST", "/", chunked) + "fffff\r\n").trickle().reply()
		equal(r, "error", got.body, "timeout")
		equal(r, "closes", got.Close, true)
	})
}

func TestReadAndWriteTimeoutsLeaveOutTheHandlerAndTheIdleTime(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		const timeout = 7 * brief
		c := r.serve(&fasthttp.Server{
			ReadTimeout: timeout, WriteTimeout: timeout, IdleTimeout: patience,
			Handler: func(ctx *fasthttp.RequestCtx) {
				if ctx.SetBodyString(text(1 << 20)); ctx.ConnRequestNum() == 1 {
					time.Sleep(timeout + brief)
				}
			},
		}).dial()
		equal(r, "a slow handler's reply", len(c.ask(get("/")).body), 1<<20)
		time.Sleep(timeout + brief)
		equal(r, "after a pause", len(c.ask(get("/")).body), 1<<20)
	})
}

func TestWriteTimeoutBoundsAWholeReplyDespiteProgress(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		failed, began := make(chan struct{}), time.Now()
		s := r.serve(&fasthttp.Server{WriteTimeout: brief, Handler: func(ctx *fasthttp.RequestCtx) { streamForever(ctx, failed) }})
		equal(r, "ends as if whole", strings.HasSuffix(s.dial().send(get("/")).rest(), "0\r\n\r\n"), false)
		r.tookAtLeast(brief, began)
		await(r, failed)
	})
}

func TestWriteTimeoutDropsAClientThatDoesNotRead(t *testing.T) {
	large := make([]byte, 64<<20)
	onBoth(t, cleartext, func(r rig) {
		closed := make(chan struct{})
		r.serve(&fasthttp.Server{
			WriteTimeout: brief, ConnState: onClosed(closed),
			Handler: func(ctx *fasthttp.RequestCtx) { ctx.Response.SetBodyRaw(large) },
		}).dial().send(get("/"))
		await(r, closed)
	})
}

func TestIdleTimeoutClosesAQuietConnection(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		const timeout = 5 * brief
		for _, s := range []*fasthttp.Server{
			{Handler: hello, IdleTimeout: timeout, ReadTimeout: time.Hour},
			{Handler: hello, ReadTimeout: timeout}, // which stands in for it
		} {
			c, began := r.serve(s).dial(), time.Now()
			c.ask(get("/"))
			equal(r, "last words", c.rest(), "")
			r.tookAtLeast(timeout, began)
		}
	})
}

// It counts the process's goroutines, so it runs alone.
func TestMaxIdleWorkerDurationEndsRestingGoroutines(t *testing.T) {
	const burst = 100
	for _, r := range []rig{{t, false, tcp}, {t, true, tcp}} {
		var inside sync.WaitGroup
		inside.Add(burst)
		s := r.serve(&fasthttp.Server{MaxIdleWorkerDuration: brief, Handler: func(*fasthttp.RequestCtx) {
			inside.Done()
			inside.Wait()
		}})
		before := runtime.NumGoroutine()
		var clients []*client
		for range burst {
			clients = append(clients, s.dial().send(get("/", closing)))
		}
		for _, c := range clients {
			c.rest()
			r.must(c.Close())
		}
		began := time.Now()
		r.eventually("the workers to end", func() bool { return runtime.NumGoroutine() < before+burst/2 })
		equal(r, "sooner than the default of 10 s", time.Since(began) < 9*time.Second, true)
	}
}

// turnedAway returns what a new connection is told, with the date masked.
func (s *site) turnedAway() string { return maskDates(s.dial().rest()) }

// admitsAgain waits until a new connection is served.
func (s *site) admitsAgain() {
	s.rig.eventually("a free place", func() bool { return s.dial().ask(get("/")).StatusCode == fasthttp.StatusOK })
}

const cannedFields = "\r\nConnection: close\r\nServer: fasthttp\r\nDate: *\r\nContent-Type: text/plain\r\n"

func TestConcurrencyTurnsAwayTheConnectionsOverIt(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: hello, Concurrency: 2})
		first := s.dial()
		first.ask(get("/"))
		s.dial().ask(get("/"))
		equal(r, "the third", s.turnedAway(), "HTTP/1.1 503 Service Unavailable"+cannedFields+
			"Content-Length: 73\r\n\r\nThe connection cannot be served because Server.Concurrency limit exceeded")
		equal(r, "rejected", s.GetRejectedConnectionsCount(), 1)
		equal(r, "concurrency", s.GetCurrentConcurrency(), 2)
		r.must(first.Close())
		s.admitsAgain()
	})
}

func TestConcurrencyLeavesOutHijackedConnections(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Concurrency: 1, Handler: hijackToEcho})
		equal(r, "echo", s.dial().upgrade().send("a\n").line(), "a\n")
		s.admitsAgain()
	})
}

func TestAcceptingPausesAfterAConnectionIsTurnedAway(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: hello, Concurrency: 1, SleepWhenConcurrencyLimitsExceeded: 3 * brief})
		s.dial().ask(get("/"))
		began := time.Now()
		s.turnedAway()
		s.turnedAway()
		r.tookAtLeast(3*brief, began)
	})
}

func TestMaxConnsPerIPTurnsAwayTheConnectionsOverIt(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: hijackToEcho, MaxConnsPerIP: 2})
		hijacked := s.dial().upgrade()
		s.dial().ask(get("/"))
		equal(r, "the third", s.turnedAway(), "HTTP/1.1 429 Too Many Requests"+cannedFields+
			"Content-Length: 60\r\n\r\nThe number of connections from your ip exceeds MaxConnsPerIP")
		r.must(hijacked.Close())
		s.admitsAgain()
	})
}

func TestMaxRequestsPerConnClosesOnTheLastReply(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		c := r.serve(&fasthttp.Server{Handler: hello, MaxRequestsPerConn: 2}).dial().send(strings.Repeat(get("/"), 3))
		equal(r, "the first closes", c.reply().Close, false)
		equal(r, "the second closes", c.reply().Close, true)
		equal(r, "after it", c.rest(), "")
	})
}

func TestDisableKeepaliveClosesOnTheFirstReply(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		c := r.serve(&fasthttp.Server{Handler: hello, DisableKeepalive: true}).dial()
		equal(r, "closes", c.ask(get("/")+get("/")).Close, true)
		equal(r, "after it", c.rest(), "")
	})
}

func TestMaxRequestBodySizeIsExact(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		for field, limit := range map[int]int{5: 5, -1: fasthttp.DefaultMaxRequestBodySize} {
			c := r.serve(&fasthttp.Server{Handler: hello, MaxRequestBodySize: field}).dial()
			equal(r, "at the limit", c.ask(post("/", strings.Repeat("x", limit))).StatusCode, 200)
			equal(r, "over it", c.ask(head("POST", "/", length(limit+1))).StatusCode, either(r, 400, 413))
		}
	})
}

func TestReadBufferSizeMakesRoomForALargeHead(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		c := r.serve(&fasthttp.Server{Handler: hello, ReadBufferSize: 100_000}).dial()
		equal(r, "under it", c.ask(get("/", "Large: "+text(99_000))).StatusCode, 200)
		equal(r, "over it", c.ask(get("/", "Large: "+text(100_000))).StatusCode, 431)
	})
}

func TestGetOnlyRefusesOtherMethods(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: func(*fasthttp.RequestCtx) {}, GetOnly: true})
		for method, want := range map[string]int{"GET": 200, "HEAD": 200, "POST": 400, "OPTIONS": 400} {
			equal(r, method, s.dial().ask(head(method, "/", length(0), closing)).StatusCode, want)
		}
	})
}

// hijackToEcho answers /echo by sending back all that follows.
func hijackToEcho(ctx *fasthttp.RequestCtx) {
	if string(ctx.Path()) == "/echo" {
		ctx.SetStatusCode(fasthttp.StatusSwitchingProtocols)
		ctx.Hijack(func(c net.Conn) { _, _ = io.Copy(c, c) })
	}
}

func (c *client) upgrade() *client {
	c.rig.Helper()
	equal(c.rig, "upgrade", c.ask(get("/echo")).StatusCode, fasthttp.StatusSwitchingProtocols)
	return c
}
