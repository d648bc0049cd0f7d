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
)

func TestPipelinedRequestsAreAnsweredInOrder(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		c := tr.serve(t, echo).dial()
		const requests = 3000
		var all strings.Builder
		for i := range requests {
			all.WriteString(post(fmt.Sprint("/", i), 1) + "x\r\n")
		}
		go func() { _, _ = io.WriteString(c, all.String()) }()
		for i := range requests {
			c.expect(200, fmt.Sprint("/", i, "x"))
		}
	})
}

func TestARequestIsAnsweredWhileTheNextIsIncomplete(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		c := tr.serve(t, echo).dial()
		c.send(get("/first")+"GET /sec").expect(200, "/first")
		c.send("ond HTTP/1.1\r\nHost: test\r\n\r\n").expect(200, "/second")
	})
}

func TestAReplyDoesNotWaitForTheSlowHandlerPipelinedBehindIt(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		b := newBarrier(t)
		c := tr.serve(t, b.handle).dial()
		c.send(get("/quick")+get("/hold")+get("/after")).expect(200, "/quick")
		b.open()
		c.expect(200, "/hold")
		c.expect(200, "/after")
	})
}

func TestAPostCutAtAnyByteIsHandledOnce(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		var calls atomic.Int64
		c := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			calls.Add(1)
			ctx.Write(ctx.PostBody())
			ctx.Write(ctx.Request.Header.Peek("Sum"))
		}).dial()
		var sent int64
		for _, request := range []string{
			post("/", 6) + "hello!",
			postChunked("/", "Trailer: Sum") + "2;name=value\r\nhe\r\n3\r\nllo\r\n0\r\nSum: !\r\n\r\n",
		} {
			for at := 1; at < len(request); at++ {
				c.send(request[:at])
				time.Sleep(time.Millisecond) // to make two reads likely; either way is right
				c.send(request[at:]).expect(200, "hello!")
				sent++
			}
		}
		if calls.Load() != sent {
			t.Errorf("%d calls for %d requests", calls.Load(), sent)
		}
	})
}

func TestBadInputGetsItsStatusAfterTheGoodRequestsBeforeIt(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		s := tr.serve(t, echo)
		for input, status := range map[string]int{
			"GET /\r\n\r\n": 400,
			"GET /a b HTTP/1.1\r\nHost: test\r\n\r\n":                                    400,
			"GET / HTTP/1.1\r\n\r\n":                                                     400,
			get("/", "Host: again"):                                                      400,
			get("/", "Bad Name: x"):                                                      400,
			get("/", "Value: a\x00b"):                                                    400,
			get("/", "Value: a\rb"):                                                      400,
			post("/", 1, "Content-Length: 2"):                                            400,
			post("/", 1, "Transfer-Encoding: chunked"):                                   400,
			postChunked("/") + "5\nhello\r\n0\r\n\r\n":                                   400,
			postChunked("/") + "0\r\nContent-Length: 1\r\n\r\n":                          400,
			post("/", fasthttp.DefaultMaxRequestBodySize+1):                              413,
			postChunked("/") + "400001\r\n":                                              413,
			get("/" + strings.Repeat("x", 64<<10)):                                       414,
			get("/", "Cookie: "+strings.Repeat("x", 64<<10)):                             431,
			"POST / HTTP/1.1\r\n" + header([]string{"Transfer-Encoding: gzip, chunked"}): 501,
			"GET / HTTP/2.0\r\n\r\n":                                                     505,
			"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n":                                           505,
		} {
			t.Logf("%.60q", input)
			c := s.dial().send(get("/good") + input + get("/never"))
			c.expect(200, "/good")
			c.expectLast(status)
		}
		s.awaitMetric(`http_protocol_errors_total,code="413"`, 2)
	})
}

func TestAClientThatIsStillSendingCanReadItsError(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		const size = 12 << 20 // more than the kernel will buffer
		tr.serve(t, echo).dial().send(post("/", size) + strings.Repeat("x", size)).expectLast(413)
	})
}

func TestHeadAndBodyLimitsAreExact(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		s := tr.serve(t, func(ctx *fasthttp.RequestCtx) { fmt.Fprint(ctx, len(ctx.PostBody())) })
		head := func(size int) string { return get("/", "Cookie: "+strings.Repeat("x", size-len(get("/", "Cookie: ")))) }
		c := s.dial()
		c.send(head(10 << 10)).expect(200)
		c.send(head(64 << 10)).expect(200)
		c.send(head(64<<10 + 1)).expectLast(431)

		const limit = fasthttp.DefaultMaxRequestBodySize
		body := strings.Repeat("x", limit)
		c = s.dial()
		c.send(post("/", limit)+body).expect(200, fmt.Sprint(limit))
		c.send(postChunked("/")+"400000\r\n"+body+"\r\n0\r\n\r\n").expect(200, fmt.Sprint(limit))
		c.send(postChunked("/") + "400000\r\n" + body + "\r\n1\r\n").expectLast(413)
	})
}

func TestContinueIsSentOnceAndOnlyWithinTheLimit(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		s := tr.serveWith(t, &fasthttp.Server{Handler: echo, MaxRequestBodySize: 1 << 20})
		s.dial().send(post("/", 50<<20, "Expect: 100-continue")).expectLast(413)

		c := s.dial()
		c.send(post("/", 2, "Expect: 100-continue")).expect(100)
		c.send("h").expectSilence(20 * time.Millisecond)
		c.send("i").expect(200, "/hi")
	})
}

func TestHeadKeepsItsLengthAndSendsNoBody(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		c := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			if string(ctx.Path()) == "/declared" {
				ctx.Response.Header.SetContentLength(1234)
			} else {
				echo(ctx)
			}
		}).dial()
		c.send("HEAD /declared HTTP/1.1\r\nHost: t\r\n\r\nHEAD /body HTTP/1.1\r\nHost: t\r\n\r\n" + get("/next"))
		for _, want := range []int64{1234, 5} {
			if got := c.head(http.MethodHead).ContentLength; got != want {
				t.Errorf("length %d, want %d", got, want)
			}
		}
		c.expect(200, "/next")
	})
}

func TestHTTP10KeepsAliveUntilAReplyOfUnknownLength(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		s := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			if echo(ctx); string(ctx.Path()) == "/stream" {
				ctx.SetBodyStream(io.MultiReader(strings.NewReader("unframed")), -1)
			}
		})
		c := s.dial()
		if reply := c.send("GET /a HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n").expect(200, "/a"); reply.Header.Get("Connection") != "keep-alive" {
			t.Errorf("header %v", reply.Header)
		}
		raw, err := io.ReadAll(c.send("GET /stream HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n").in)
		if text := string(raw); err != nil || !strings.HasSuffix(text, "Connection: close\r\n\r\nunframed") || strings.Contains(text, "chunked") {
			t.Errorf("got %q, %v", text, err)
		}
		c.Close()
		s.dial().send("GET /b HTTP/1.0\r\n\r\n").expectLast(200, "/b")
	})
}

func TestEveryFormOfTargetIsServed(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		c := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			fmt.Fprintf(ctx, "%s %s %s", ctx.Method(), ctx.Host(), ctx.RequestURI())
		}).dial()
		c.send(get("http://other/x?y")).expect(200, "GET other http://other/x?y")
		c.send("OPTIONS * HTTP/1.1\r\nHost: test\r\n\r\n").expect(200, "OPTIONS test *")
		c.send("\r\nGET / HTTP/1.2\r\nHost: test\r\n\r\n").expect(200, "GET test /")
	})
}

func TestARequestThatArrivesWithItsFINIsAnswered(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		s := tr.serve(t, echo)
		for _, size := range []int{0, 100 << 10} {
			body := strings.Repeat("x", size)
			c := s.dial().send(post("/", size) + body)
			c.closeWrite()
			c.expect(200, "/"+body)
			c.expectEOF()
		}
		c := s.dial().send(post("/", 10) + "short")
		c.closeWrite()
		c.expectLast(400)
	})
}

func TestSlowRequestsTimeOutAndSilentConnectionsJustClose(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		const timeout = 500 * time.Millisecond
		s := tr.serve(t, echo, engine.WithHeadTimeout(timeout), engine.WithReadTimeout(timeout), engine.WithIdleTimeout(timeout))
		silent := s.dial()
		idle := s.dial().send(get("/"))
		stalled := s.dial().send(post("/", 4<<20) + "ten bytes!")

		trickling := s.dial().send("GET / HTTP/1.1\r\nEndless: ")
		go func() {
			for err := error(nil); err == nil; _, err = io.WriteString(trickling, "x") {
				time.Sleep(timeout / 20)
			}
		}()
		trickling.expectLast(408)
		stalled.expectLast(408)
		idle.expect(200)
		idle.expectEOF()
		if got, err := io.ReadAll(silent.tcp); len(got) > 0 || err != nil {
			t.Errorf("the silent connection got %q, %v", got, err)
		}
		s.awaitClosed("read_timeout", 2)
		s.awaitClosed("idle_timeout", 2)
	})
}

func TestABodyThatKeepsComingOutlastsTheReadTimeout(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		c := tr.serve(t, echo, engine.WithReadTimeout(time.Second)).dial().send(post("/", 30))
		for range 30 {
			time.Sleep(50 * time.Millisecond)
			c.send("x")
		}
		c.expect(200, "/"+strings.Repeat("x", 30))
	})
}
