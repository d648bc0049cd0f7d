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

	"github.com/fastserve/fastserve/internal/test/kit"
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

func (r rig) tookAtLeast(least time.Duration, since time.Time) {
	r.Helper()
	if took := time.Since(since); took < least {
		r.Errorf("it took %v, want at least %v", took, least)
	}
}

func TestReadTimeoutBoundsAWholeRequestDespiteProgress(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		const timeout = 5 * brief
		s := r.serve(&fasthttp.Server{Handler: echo, ReadTimeout: timeout})
		for start, want := range map[string]int{"GET / HTTP/1.1\r\nSlow:": either(r, 400, 408), kit.Head("POST", "/", kit.Length(1<<20)): 408} {
			began := time.Now()
			equal(r, start, s.dial().Send(start).KeepSending("x", 10*time.Millisecond).Reply().StatusCode, want)
			r.tookAtLeast(timeout, began)
		}
	})
}

func TestReadTimeoutBoundsAStreamedBody(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{ReadTimeout: 5 * brief, StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			_, err := io.Copy(io.Discard, ctx.RequestBodyStream())
			ctx.WriteString(classify(err))
		}})
		got := s.dial().Send(kit.Head("POST", "/", kit.Chunked)+"fffff\r\n").KeepSending("x", 10*time.Millisecond).Reply()
		equal(r, "error", got.Text, "timeout")
		equal(r, "closes", got.Close, true)
	})
}

func TestReadAndWriteTimeoutsLeaveOutTheHandlerAndTheIdleTime(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		const timeout = 7 * brief
		c := r.serve(&fasthttp.Server{
			ReadTimeout: timeout, WriteTimeout: timeout, IdleTimeout: kit.Patience,
			Handler: func(ctx *fasthttp.RequestCtx) {
				if ctx.SetBodyString(text(1 << 20)); ctx.ConnRequestNum() == 1 {
					time.Sleep(timeout + brief)
				}
			},
		}).dial()
		equal(r, "a slow handler's reply", len(c.Ask(kit.Get("/")).Text), 1<<20)
		time.Sleep(timeout + brief)
		equal(r, "after a pause", len(c.Ask(kit.Get("/")).Text), 1<<20)
	})
}

func TestWriteTimeoutBoundsAWholeReplyDespiteProgress(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		failed, began := make(chan struct{}), time.Now()
		s := r.serve(&fasthttp.Server{WriteTimeout: brief, Handler: func(ctx *fasthttp.RequestCtx) { streamForever(ctx, failed) }})
		equal(r, "ends as if whole", strings.HasSuffix(s.dial().Send(kit.Get("/")).Rest(), "0\r\n\r\n"), false)
		r.tookAtLeast(brief, began)
		kit.Receive(r, failed)
	})
}

func TestWriteTimeoutDropsAClientThatDoesNotRead(t *testing.T) {
	t.Parallel()
	large := make([]byte, 64<<20)
	onBoth(t, cleartext, func(r rig) {
		closed := make(chan struct{})
		r.serve(&fasthttp.Server{
			WriteTimeout: brief, ConnState: onClosed(closed),
			Handler: func(ctx *fasthttp.RequestCtx) { ctx.Response.SetBodyRaw(large) },
		}).dial().Send(kit.Get("/"))
		kit.Receive(r, closed)
	})
}

func TestIdleTimeoutClosesAQuietConnection(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		const timeout = 5 * brief
		for _, s := range []*fasthttp.Server{
			{Handler: hello, IdleTimeout: timeout, ReadTimeout: time.Hour},
			{Handler: hello, ReadTimeout: timeout}, // which stands in for it
		} {
			c, began := r.serve(s).dial(), time.Now()
			c.Ask(kit.Get("/"))
			equal(r, "last words", c.Rest(), "")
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
		var clients []*kit.Client
		for range burst {
			clients = append(clients, s.dial().Send(kit.Get("/", kit.Closing)))
		}
		for _, c := range clients {
			c.Rest()
			kit.Check(r, c.Close())
		}
		began := time.Now()
		kit.Eventually(r, "the workers to end", func() bool { return runtime.NumGoroutine() < before+burst/2 })
		equal(r, "sooner than the default of 10 s", time.Since(began) < 9*time.Second, true)
	}
}

// turnedAway returns what a new connection is told, with the date masked.
func (s *site) turnedAway() string { return maskDates(s.dial().Rest()) }

// admitsAgain waits until a new connection is served.
func (s *site) admitsAgain() {
	kit.Eventually(s.rig, "a free place", func() bool { return s.dial().Ask(kit.Get("/")).StatusCode == fasthttp.StatusOK })
}

const cannedFields = "\r\nConnection: close\r\nServer: fasthttp\r\nDate: *\r\nContent-Type: text/plain\r\n"

func TestConcurrencyTurnsAwayTheConnectionsOverIt(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: hello, Concurrency: 2})
		first := s.dial()
		first.Ask(kit.Get("/"))
		s.dial().Ask(kit.Get("/"))
		equal(r, "the third", s.turnedAway(), "HTTP/1.1 503 Service Unavailable"+cannedFields+
			"Content-Length: 73\r\n\r\nThe connection cannot be served because Server.Concurrency limit exceeded")
		equal(r, "rejected", s.GetRejectedConnectionsCount(), 1)
		equal(r, "concurrency", s.GetCurrentConcurrency(), 2)
		kit.Check(r, first.Close())
		s.admitsAgain()
	})
}

func TestConcurrencyLeavesOutHijackedConnections(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Concurrency: 1, Handler: hijackToEcho})
		equal(r, "echo", upgrade(s.dial()).Send("a\n").Line(), "a\n")
		s.admitsAgain()
	})
}

func TestAcceptingPausesAfterAConnectionIsTurnedAway(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: hello, Concurrency: 1, SleepWhenConcurrencyLimitsExceeded: 3 * brief})
		s.dial().Ask(kit.Get("/"))
		began := time.Now()
		s.turnedAway()
		s.turnedAway()
		r.tookAtLeast(3*brief, began)
	})
}

func TestMaxConnsPerIPTurnsAwayTheConnectionsOverIt(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: hijackToEcho, MaxConnsPerIP: 2})
		hijacked := upgrade(s.dial())
		s.dial().Ask(kit.Get("/"))
		equal(r, "the third", s.turnedAway(), "HTTP/1.1 429 Too Many Requests"+cannedFields+
			"Content-Length: 60\r\n\r\nThe number of connections from your ip exceeds MaxConnsPerIP")
		kit.Check(r, hijacked.Close())
		s.admitsAgain()
	})
}

func TestMaxRequestsPerConnClosesOnTheLastReply(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		c := r.serve(&fasthttp.Server{Handler: hello, MaxRequestsPerConn: 2}).dial().Send(strings.Repeat(kit.Get("/"), 3))
		equal(r, "the first closes", c.Reply().Close, false)
		equal(r, "the second closes", c.Reply().Close, true)
		equal(r, "after it", c.Rest(), "")
	})
}

func TestDisableKeepaliveClosesOnTheFirstReply(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		c := r.serve(&fasthttp.Server{Handler: hello, DisableKeepalive: true}).dial()
		equal(r, "closes", c.Ask(kit.Get("/")+kit.Get("/")).Close, true)
		equal(r, "after it", c.Rest(), "")
	})
}

func TestMaxRequestBodySizeIsExact(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		for field, limit := range map[int]int{5: 5, -1: fasthttp.DefaultMaxRequestBodySize} {
			c := r.serve(&fasthttp.Server{Handler: hello, MaxRequestBodySize: field}).dial()
			equal(r, "at the limit", c.Ask(kit.Post("/", strings.Repeat("x", limit))).StatusCode, 200)
			equal(r, "over it", c.Ask(kit.Head("POST", "/", kit.Length(limit+1))).StatusCode, either(r, 400, 413))
		}
	})
}

func TestReadBufferSizeMakesRoomForALargeHead(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		c := r.serve(&fasthttp.Server{Handler: hello, ReadBufferSize: 100_000}).dial()
		equal(r, "under it", c.Ask(kit.Get("/", "Large: "+text(99_000))).StatusCode, 200)
		equal(r, "over it", c.Ask(kit.Get("/", "Large: "+text(100_000))).StatusCode, 431)
	})
}

func TestGetOnlyRefusesOtherMethods(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: func(*fasthttp.RequestCtx) {}, GetOnly: true})
		for method, want := range map[string]int{"GET": 200, "HEAD": 200, "POST": 400, "OPTIONS": 400} {
			equal(r, method, s.dial().Ask(kit.Head(method, "/", kit.Length(0), kit.Closing)).StatusCode, want)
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

func upgrade(c *kit.Client) *kit.Client {
	c.T.Helper()
	equal(c.T, "upgrade", c.Ask(kit.Get("/echo")).StatusCode, fasthttp.StatusSwitchingProtocols)
	return c
}
