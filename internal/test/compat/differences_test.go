package compat

// The deliberate differences that docs/migrating.md lists. Each test pins both
// sides, so that it also fails when fasthttp changes and the guide needs to.

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/lifecycle"
)

// statuses is the status of each server's reply to a request.
type statuses struct {
	request          string
	fasthttp, engine int
}

func pinStatuses(t *testing.T, cases map[string]statuses) {
	onBoth(t, cleartext, func(r rig) {
		s := r.handle(hello)
		for name, c := range cases {
			equal(r, name, s.dial().Ask(c.request).StatusCode, either(r, c.fasthttp, c.engine))
		}
	})
}

func TestDifferenceAmbiguousFramingIsRefused(t *testing.T) {
	pinStatuses(t, map[string]statuses{
		"bare LF":           {"GET / HTTP/1.1\nHost: h\r\n\r\n", 200, 400},
		"folded line":       {kit.Get("/", "Name: a", " b"), 200, 400},
		"length and chunks": {kit.Head("POST", "/", kit.Length(5), kit.Chunked) + "0\r\n\r\n", 200, 400},
		"identity coding":   {kit.Head("POST", "/", "Transfer-Encoding: identity"), 200, 501},
		"space in a name":   {kit.Get("/", "Two Words: v"), 200, 400},
	})
}

func TestDifferenceErrorStatusesAreExact(t *testing.T) {
	pinStatuses(t, map[string]statuses{
		"large body":     {kit.Head("POST", "/", kit.Length(5<<20)), 400, 413},
		"large chunk":    {kit.Head("POST", "/", kit.Chunked) + "500000\r\n", 400, 413},
		"long target":    {kit.Get("/" + text(70_000)), 431, 414},
		"unknown coding": {kit.Head("POST", "/", "Transfer-Encoding: gzip, chunked"), 400, 501},
		"HTTP/2.0":       {"GET / HTTP/2.0\r\nHost: h\r\n\r\n", 200, 505},
		"HTTP/0.9":       {"GET / HTTP/0.9\r\nHost: h\r\n\r\n", 200, 505},
	})
}

func TestDifferenceABodyOverTheLimitIsNotAskedFor(t *testing.T) {
	pinStatuses(t, map[string]statuses{"first reply": {kit.Head("POST", "/", kit.Expect, kit.Length(5<<20)), 100, 413}})
}

func TestDifferenceHeadsMayReach64KiB(t *testing.T) {
	pinStatuses(t, map[string]statuses{
		"5 KB":  {kit.Get("/", "Large: "+text(5000)), 431, 200},
		"65 KB": {kit.Get("/", "Large: "+text(65_000)), 431, 200},
		"66 KB": {kit.Get("/", "Large: "+text(66_000)), 431, 431},
	})
}

func TestDifferenceAnErrorReplyToHEADHasNoBody(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		_, body, _ := strings.Cut(r.handle(hello).dial().Send(kit.Head("HEAD", "/", kit.Length(5<<20))).Rest(), "\r\n\r\n")
		equal(r, "body", body, either(r, "Error when parsing request", ""))
	})
}

func TestDifferenceLaterMinorVersionsAreServedAsHTTP11(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.handle(func(ctx *fasthttp.RequestCtx) { ctx.Write(ctx.Request.Header.Protocol()) })
		got := s.dial().Ask("GET / HTTP/1.2\r\nHost: h\r\n\r\n")
		equal(r, "protocol, closes", fmt.Sprint(got.Text, " ", got.Close), either(r, "HTTP/1.2 true", "HTTP/1.1 false"))
	})
}

func TestDifferenceAStreamToHTTP10EndsByClosing(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.handle(func(ctx *fasthttp.RequestCtx) { ctx.SetBodyStream(strings.NewReader("hello"), -1) })
		_, body, _ := strings.Cut(s.dial().Send("GET / HTTP/1.0\r\n\r\n").Rest(), "\r\n\r\n")
		equal(r, "body", body, either(r, "5\r\nhello\r\n0\r\n\r\n", "hello"))
	})
}

func TestDifferenceAStreamedBodyCutShortIsAnError(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			_, err := io.Copy(io.Discard, ctx.RequestBodyStream())
			fmt.Fprint(ctx, err)
		}})
		got := s.dial().Send(kit.Head("POST", "/", kit.Length(20_000)) + text(10_000)).HalfClose().Reply()
		equal(r, "error", got.Text, either(r, "<nil>", "unexpected EOF"))
	})
}

func TestDifferenceABodyCutShortBetweenChunksGets400(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		last := r.handle(hello).dial().Send(kit.Head("POST", "/", kit.Chunked) + "1\r\na\r\n").HalfClose().Rest()
		status, _, _ := strings.Cut(last, "\r\n")
		equal(r, "last words", status, either(r, "", "HTTP/1.1 400 Bad Request"))
	})
}

func TestDifferenceEarlyHintsWaitForEarlierReplies(t *testing.T) {
	app := newApp(t)
	onBoth(t, cleartext, func(r rig) {
		equal(r, "first status", r.handle(app).dial().Ask(kit.Get("/empty")+kit.Get("/hints")).StatusCode, either(r, 103, 200))
	})
}

func TestDifferenceAConnectionThatNeverSpeaksGetsNo408(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		last := r.serve(&fasthttp.Server{Handler: hello, ReadTimeout: brief}).dial().Rest()
		status, _, _ := strings.Cut(last, "\r\n")
		equal(r, "last words", status, either(r, "HTTP/1.1 408 Request Timeout", ""))
	})
}

// Each case runs in a copy of this test, since it may end its process.
func TestDifferenceAPanicEndsOnlyItsConnection(t *testing.T) {
	const variable = "COMPAT_PANIC"
	crash := func(*fasthttp.RequestCtx) { panic("on purpose") }
	handlers := map[string]fasthttp.RequestHandler{
		"handler": crash,
		"timeout": fasthttp.TimeoutHandler(crash, kit.Patience, ""),
		"writer":  func(ctx *fasthttp.RequestCtx) { ctx.SetBodyStreamWriter(func(*bufio.Writer) { crash(nil) }) },
	}
	if server, place, ok := strings.Cut(os.Getenv(variable), " "); ok {
		r := rig{t, server == "engine", tcp}
		got := r.serve(&fasthttp.Server{Handler: handlers[place]}, engine.WithLogger(slog.New(slog.DiscardHandler))).dial().Ask(kit.Get("/"))
		equal(r, "status, closes", fmt.Sprint(got.StatusCode, got.Close), "500 true")
		return
	}
	t.Parallel()
	for name, survives := range map[string]bool{"fasthttp handler": false, "engine handler": true, "engine timeout": false, "engine writer": false} {
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), variable+"="+name, "GORACE=atexit_sleep_ms=0")
		out, err := child.CombinedOutput()
		if died := strings.Contains(string(out), "panic: on purpose"); died == survives || survives && err != nil {
			t.Errorf("%s: should survive: %t, but ended with %v:\n%s", name, survives, err, out)
		}
	}
}

// The header is how the default shows without a wait of two minutes.
func TestDifferenceTimeoutsHaveDefaultsThatNeverCutFasthttpsShort(t *testing.T) {
	r := rig{t, true, tcp}
	for s, want := range map[*fasthttp.Server]string{
		{Handler: hello}:                         "timeout=120",
		{Handler: hello, ReadTimeout: time.Hour}: "timeout=3600",
		{Handler: hello, IdleTimeout: -1}:        "",
	} {
		equal(r, "Keep-Alive", r.serve(s, engine.WithKeepAliveHeader(true)).dial().Ask(kit.Get("/")).Header.Get("Keep-Alive"), want)
	}
}

func TestDifferenceAStalledRequestTimesOutWithoutReadTimeout(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: hello}, engine.WithHeadTimeout(5*brief), engine.WithReadTimeout(5*brief))
		for start, end := range map[string]string{"GET / HTTP/1.0\r\n": "\r\n", kit.Head("POST", "/", kit.Length(1)): "x"} {
			c := s.dial().Send(start)
			if !r.onEngine {
				time.Sleep(6 * brief)
				c.Send(end)
			}
			equal(r, start, c.Reply().StatusCode, either(r, 200, 408))
		}
	})
}

func TestDifferenceBufferedBodiesShareABudget(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: hello}, engine.WithMaxBufferedBytes(1<<20))
		first := s.dial().Send(kit.Head("POST", "/", kit.Length(900_001)) + strings.Repeat("x", 900_000))
		second := s.dial().Send(kit.Head("POST", "/", kit.Length(900_001)) + strings.Repeat("x", 900_000))
		if srv, ok := s.server.(*engine.Server); ok {
			kit.Eventually(r, "a refusal", func() bool {
				var metrics strings.Builder
				srv.Metrics().WritePrometheus(&metrics)
				return strings.Contains(metrics.String(), `class="5xx"} 1`) || strings.Contains(metrics.String(), `class="5xx"} 2`)
			})

		}
		equal(r, "the worse status", max(first.Ask("x").StatusCode, second.Ask("x").StatusCode), either(r, 200, 503))
	})
}

func TestDifferenceAnOldConnectionIsRetired(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		equal(r, "the default age", lifecycle.DefaultPolicy().MaxAge, time.Minute)
		c := r.serve(&fasthttp.Server{Handler: func(*fasthttp.RequestCtx) { time.Sleep(2 * brief) }},
			engine.WithLifecycle(lifecycle.Policy{MaxAge: brief})).dial()
		equal(r, "closes", c.Ask(kit.Get("/")).Close, r.onEngine)
	})
}

func TestDifferenceConnIsNotATCPConnWhenPolled(t *testing.T) {
	onBoth(t, sockets, func(r rig) {
		got := r.handle(func(ctx *fasthttp.RequestCtx) {
			switch ctx.Conn().(type) {
			case *net.TCPConn, lingeringConn, kit.HiddenConn:
				ctx.WriteString("the listener's")
			case *tls.Conn:
				ctx.WriteString("TLS")
			}
		}).dial().Ask(kit.Get("/")).Text
		equal(r, "Conn", got, map[transport]string{
			tcp: either(r, "the listener's", ""), wrapped: "the listener's", serveTLS: "TLS", wrappedTLS: "TLS",
		}[r.transport])
	})
}

func TestDifferenceADeadlineSetOnConnEndsWithTheRequest(t *testing.T) {
	onBoth(t, []transport{tcp}, func(r rig) {
		c := r.handle(func(ctx *fasthttp.RequestCtx) { _ = ctx.Conn().SetReadDeadline(time.Now()) }).dial()
		c.Ask(kit.Get("/"))
		_, _ = io.WriteString(c, kit.Get("/", kit.Closing))
		equal(r, "the next request is served", c.Rest() != "", r.onEngine)
	})
}

func TestDifferenceClosingBeneathAKeptHijackGoesUnseen(t *testing.T) {
	onBoth(t, []transport{wrapped}, func(r rig) {
		kept := make(chan net.Conn, 1)
		s := r.serve(&fasthttp.Server{KeepHijackedConns: true, Handler: func(ctx *fasthttp.RequestCtx) {
			beneath := ctx.Conn()
			ctx.Hijack(func(c net.Conn) {
				_ = beneath.Close()
				kept <- c
			})
		}})
		s.dial().Send(kit.Get("/")).Rest()
		kit.Eventually(r, "the count", func() bool { return s.GetOpenConnectionsCount() == either[int32](r, 0, 1) })
		_ = kit.Receive(r, kept).Close()
		kit.Eventually(r, "none to be open", func() bool { return s.GetOpenConnectionsCount() == 0 })
	})
}

func TestDifferenceFieldsAreReadFromNewOnwards(t *testing.T) {
	onBoth(t, []transport{tcp}, func(r rig) {
		base := &fasthttp.Server{Handler: hello, Name: "early"}
		srv := r.host(base)
		base.Name = "late"
		equal(r, "Server", r.start(srv, nil).dial().Ask(kit.Get("/")).Header.Get("Server"), either(r, "late", "early"))
	})
}

func TestDifferenceClosingAHijackedConnectionClosesIt(t *testing.T) {
	onBoth(t, sockets, func(r rig) {
		c := r.handle(func(ctx *fasthttp.RequestCtx) {
			ctx.Hijack(func(c net.Conn) {
				_ = c.Close()
				_, _ = io.WriteString(c, "after Close")
			})
		}).dial()
		c.Ask(kit.Get("/"))
		equal(r, "the rest", c.Rest(), either(r, "after Close", ""))
	})
}

func TestDifferenceHijackedConnectionsCountAsOpen(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.handle(hijackToEcho)
		upgrade(s.dial()).Send("a\n").Line()
		kit.Eventually(r, "the count", func() bool { return s.GetOpenConnectionsCount() == either[int32](r, 0, 1) })
		kit.Eventually(r, "no concurrency", func() bool { return s.GetCurrentConcurrency() == 0 })
	})
}

func TestDifferenceTheLogIsRateLimited(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		const requests = 100
		var log kit.Log
		s := r.serve(&fasthttp.Server{Handler: hello, Logger: &log})
		for range requests {
			s.dial().Send("nonsense\r\n\r\n").Rest()
		}
		lines := strings.Count(log.String(), either(r, "error when serving", "bad request"))
		equal(r, fmt.Sprintf("%d lines is one for each", lines), lines == requests, !r.onEngine)
		equal(r, "none at all", lines == 0, false)
	})
}

func TestDifferenceListenAndServeTakesIPv6(t *testing.T) {
	onBoth(t, []transport{tcp}, func(r rig) {
		probe, err := net.Listen("tcp", "[::1]:0")
		if err != nil {
			r.Skip("no IPv6 here:", err)
		}
		kit.Check(r, probe.Close())
		srv := r.host(&fasthttp.Server{Handler: hello})
		if r.onEngine {
			kit.Check(r, srv.ShutdownWithContext(r.Context())) // so that it returns once it has listened
		}
		equal(r, "listens", srv.ListenAndServe("[::1]:0") == nil, r.onEngine)
	})
}
