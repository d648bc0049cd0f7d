package engine_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestPipelinedRequestsAreAnsweredInOrder(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		c := tr.Handle(t, echo).Dial()
		const requests = 1000 // which fill several buffers
		var all strings.Builder
		for i := range requests {
			all.WriteString(kit.Declare(fmt.Sprint("/", i), 1) + "x\r\n")
		}
		go func() { _, _ = io.WriteString(c, all.String()) }()
		for i := range requests {
			c.Want(200, fmt.Sprint("/", i, "x"))
		}
	})
}

func TestARequestIsAnsweredWhileTheNextIsIncomplete(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		c := tr.Handle(t, echo).Dial()
		c.Send(kit.Get("/first")+"GET /sec").Want(200, "/first")
		c.Send("ond HTTP/1.1\r\nHost: test\r\n\r\n").Want(200, "/second")
	})
}

func TestAReplyDoesNotWaitForTheSlowHandlerPipelinedBehindIt(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		b := newBarrier(t)
		c := tr.Handle(t, b.handle).Dial()
		c.Send(kit.Get("/quick")+kit.Get("/hold")+kit.Get("/after")).Want(200, "/quick")
		b.open()
		c.Want(200, "/hold")
		c.Want(200, "/after")
	})
}

func TestAPostCutAtAnyByteIsHandledOnce(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		var calls atomic.Int64
		c := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			calls.Add(1)
			ctx.Write(ctx.PostBody())
			ctx.Write(ctx.Request.Header.Peek("Sum"))
		}).Dial()
		var sent int64
		for _, request := range []string{
			kit.Declare("/", 6) + "hello!",
			kit.DeclareChunks("/", "Trailer: Sum") + "2;name=value\r\nhe\r\n3\r\nllo\r\n0\r\nSum: !\r\n\r\n",
		} {
			for at := 1; at < len(request); at++ {
				c.Send(request[:at])
				time.Sleep(time.Millisecond)
				c.Send(request[at:]).Want(200, "hello!")
				sent++
			}
		}
		if calls.Load() != sent {
			t.Errorf("%d calls for %d requests", calls.Load(), sent)
		}
	})
}

func TestBadInputGetsItsStatusAfterTheGoodRequestsBeforeIt(t *testing.T) {
	kit.Across(t, []kit.Transport{kit.Polled, kit.Wrapped, kit.PolledTLS}, func(t *testing.T, tr kit.Transport) {
		s := tr.Handle(t, echo)
		for input, status := range map[string]int{
			"GET /\r\n\r\n": 400,
			"GET /a b HTTP/1.1\r\nHost: test\r\n\r\n":                 400,
			"GET / HTTP/1.1\r\n\r\n":                                  400,
			kit.Get("/", "Host: again"):                               400,
			kit.Get("/", "Bad Name: x"):                               400,
			kit.Get("/", "Value: a\x00b"):                             400,
			kit.Get("/", "Value: a\rb"):                               400,
			kit.Declare("/", 1, "Content-Length: 2"):                  400,
			kit.Declare("/", 1, "Transfer-Encoding: chunked"):         400,
			kit.DeclareChunks("/") + "5\nhello\r\n0\r\n\r\n":          400,
			kit.DeclareChunks("/") + "0\r\nContent-Length: 1\r\n\r\n": 400,
			kit.Declare("/", fasthttp.DefaultMaxRequestBodySize+1):    413,
			kit.DeclareChunks("/") + "400001\r\n":                     413,
			kit.Get("/" + strings.Repeat("x", 64<<10)):                414,
			kit.Get("/", "Cookie: "+strings.Repeat("x", 64<<10)):      431,
			kit.Head("POST", "/", "Transfer-Encoding: gzip, chunked"): 501,
			"GET / HTTP/2.0\r\n\r\n":                                  505,
			"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n":                        505,
		} {
			t.Logf("%.60q", input)
			c := s.Dial().Send(kit.Get("/good") + input + kit.Get("/never"))
			c.Want(200, "/good")
			c.WantLast(status)
		}
		s.AwaitMetric(`http_protocol_errors_total,code="413"`, 2)
	})
}

func TestAClientThatIsStillSendingCanReadItsError(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		const size = 2 * kit.BeyondKernel
		s := tr.Start(t, &fasthttp.Server{Handler: echo, MaxRequestBodySize: size / 4})
		s.Dial().Send(kit.Declare("/", size) + strings.Repeat("x", size)).WantLast(413)
	})
}

// These are the defaults. Package faults tests smaller limits on every transport.
func TestHeadAndBodyLimitsAreExact(t *testing.T) {
	kit.Across(t, []kit.Transport{kit.Polled}, func(t *testing.T, tr kit.Transport) {
		s := tr.Handle(t, func(ctx *fasthttp.RequestCtx) { fmt.Fprint(ctx, len(ctx.PostBody())) })
		head := func(size int) string {
			return kit.Get("/", "Cookie: "+strings.Repeat("x", size-len(kit.Get("/", "Cookie: "))))
		}
		c := s.Dial()
		c.Send(head(10 << 10)).Want(200)
		c.Send(head(64 << 10)).Want(200)
		c.Send(head(64<<10 + 1)).WantLast(431)

		const limit = fasthttp.DefaultMaxRequestBodySize
		body := strings.Repeat("x", limit)
		c = s.Dial()
		c.Send(kit.Declare("/", limit)+body).Want(200, fmt.Sprint(limit))
		c.Send(kit.DeclareChunks("/")+"400000\r\n"+body+"\r\n0\r\n\r\n").Want(200, fmt.Sprint(limit))
		c.Send(kit.DeclareChunks("/") + "400000\r\n" + body + "\r\n1\r\n").WantLast(413)
	})
}

func TestContinueIsSentOnceAndOnlyWithinTheLimit(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := tr.Start(t, &fasthttp.Server{Handler: echo, MaxRequestBodySize: 1 << 20})
		s.Dial().Send(kit.Declare("/", 50<<20, kit.Expect)).WantLast(413)

		c := s.Dial()
		c.Send(kit.Declare("/", 2, kit.Expect)).Want(100)
		c.Send("h").WantSilence(20 * time.Millisecond)
		c.Send("i").Want(200, "/hi")
	})
}

func TestHeadKeepsItsLengthAndSendsNoBody(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		c := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			if string(ctx.Path()) == "/declared" {
				ctx.Response.Header.SetContentLength(1234)
			} else {
				echo(ctx)
			}
		}).Dial()
		c.Send("HEAD /declared HTTP/1.1\r\nHost: t\r\n\r\nHEAD /body HTTP/1.1\r\nHost: t\r\n\r\n" + kit.Get("/next"))
		for _, want := range []int64{1234, 5} {
			if got := c.ReplyHead(http.MethodHead).ContentLength; got != want {
				t.Errorf("length %d, want %d", got, want)
			}
		}
		c.Want(200, "/next")
	})
}

func TestHTTP10KeepsAliveUntilAReplyOfUnknownLength(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			if echo(ctx); string(ctx.Path()) == "/stream" {
				ctx.SetBodyStream(io.MultiReader(strings.NewReader("unframed")), -1)
			}
		})
		c := s.Dial()
		if reply := c.Send("GET /a HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n").Want(200, "/a"); reply.Header.Get("Connection") != "keep-alive" {
			t.Errorf("header %v", reply.Header)
		}
		raw, err := io.ReadAll(c.Send("GET /stream HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n").In)
		if text := string(raw); err != nil || !strings.HasSuffix(text, "Connection: close\r\n\r\nunframed") || strings.Contains(text, "chunked") {
			t.Errorf("got %q, %v", text, err)
		}
		c.Close()
		s.Dial().Send("GET /b HTTP/1.0\r\n\r\n").WantLast(200, "/b")
	})
}

func TestEveryFormOfTargetIsServed(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		c := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			fmt.Fprintf(ctx, "%s %s %s", ctx.Method(), ctx.Host(), ctx.RequestURI())
		}).Dial()
		c.Send(kit.Get("http://other/x?y")).Want(200, "GET other http://other/x?y")
		c.Send("OPTIONS * HTTP/1.1\r\nHost: test\r\n\r\n").Want(200, "OPTIONS test *")
		c.Send("\r\nGET / HTTP/1.2\r\nHost: test\r\n\r\n").Want(200, "GET test /")
	})
}

func TestARequestThatArrivesWithItsFINIsAnswered(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := tr.Handle(t, echo)
		for _, size := range []int{0, 100 << 10} {
			body := strings.Repeat("x", size)
			c := s.Dial().Send(kit.Declare("/", size) + body)
			c.HalfClose()
			c.Want(200, "/"+body)
			c.WantEnd()
		}
		c := s.Dial().Send(kit.Declare("/", 10) + "short")
		c.HalfClose()
		c.WantLast(400)
	})
}

func TestSlowRequestsTimeOutAndSilentConnectionsJustClose(t *testing.T) {
	kit.Apart(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		const timeout = 500 * time.Millisecond
		s := tr.Handle(t, echo, engine.WithHeadTimeout(0), engine.WithReadTimeout(timeout))
		idle := s.Dial().Send(kit.Get("/")).WantBody("/")
		stalled := s.Dial().Send(kit.Declare("/", 4<<20) + "ten bytes!")
		stalled.WantLast(408)

		// The other timeouts begin only when no client has to hurry to be heard.
		trickling := s.Dial().Send("GET / HTTP/1.1\r\nEndless: ").KeepSending("x", timeout/20)
		s.AwaitMetric(kit.Accepted, 3)
		s.AwaitMetric(kit.IdleConns, 1)
		kit.Check(t, s.Reconfigure(engine.WithHeadTimeout(timeout), engine.WithIdleTimeout(timeout)))
		silent := s.Dial()
		trickling.WantLast(408)
		idle.WantEnd()
		if got, err := io.ReadAll(silent.TCP); len(got) > 0 || err != nil {
			t.Errorf("the silent connection got %q, %v", got, err)
		}
		s.AwaitMetric(kit.ClosedFor("read_timeout"), 2)
		s.AwaitMetric(kit.ClosedFor("idle_timeout"), 2)
	})
}

func TestABodyThatKeepsComingOutlastsTheReadTimeout(t *testing.T) {
	kit.Apart(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		c := tr.Handle(t, echo, engine.WithReadTimeout(time.Second)).Dial().Send(kit.Declare("/", 30))
		for range 30 {
			time.Sleep(50 * time.Millisecond)
			c.Send("x")
		}
		c.Want(200, "/"+strings.Repeat("x", 30))
	})
}
