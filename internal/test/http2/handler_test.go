package http2_test

// These tests follow the table of what a handler can do, in docs/tls.md.

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestHeadersCookiesHintsAndTrailersAreCarriedBesideHTTP1(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
			in, out := &ctx.Request.Header, &ctx.Response.Header
			out.Add("Link", "</a.css>")
			if string(in.Protocol()) == "HTTP/2.0" {
				_ = ctx.EarlyHints()
			}
			out.Add("Set-Cookie", "x=1")
			out.Add("Set-Cookie", "y=2")
			out.Set("Keep-Alive", "forbidden in HTTP/2")
			_ = out.SetTrailer("Done")
			out.Set("Done", "yes")
			fmt.Fprintf(ctx, "%s %v %s %s%s %s %s %d", in.Protocol(), ctx.IsTLS(), ctx.RequestURI(), in.Cookie("a"), in.Cookie("b"),
				ctx.PostBody(), in.Peek("Sum"), ctx.ConnRequestNum())
		})
		c := s.goClient()
		r := c.request(http.MethodPost, "/p%20q?r", io.MultiReader(strings.NewReader("body")))
		r.Header["Cookie"], r.Trailer = []string{"a=1", "b=2"}, http.Header{"Sum": {"7"}}
		var hints string
		got := c.do(r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{
			Got1xxResponse: func(status int, h textproto.MIMEHeader) error { hints = fmt.Sprint(status, h); return nil },
		})))
		kit.Check(t, got.err)
		c.want(got, fmt.Sprintf("200 HTTP/2.0 %v /p%%20q?r 12 body 7 1", tr.TLS))
		if h := got.Header; hints != "103 map[Link:[</a.css>]]" || got.Trailer.Get("Done") != "yes" || len(h["Link"]) != 1 ||
			!slices.Equal(h["Set-Cookie"], []string{"x=1", "y=2"}) || h.Get("Server") != "fasthttp" || h.Get("Keep-Alive") != "" {
			t.Errorf("hints %q, header %v, trailer %v", hints, h, got.Trailer)
		}
		c.want(c.do(c.request(http.MethodHead, "/", nil)), "200 ")
		s.Dial().Send(kit.Get("/")).WantBody(fmt.Sprintf("HTTP/1.1 %v /    1", tr.TLS))
		s.AwaitMetric(kit.HTTP2Conns, 1)
		s.AwaitMetric(kit.Streams, 2)
		s.AwaitMetric(kit.IdleConns, 2)
	})
}

func TestEarlyHintsLeaveWhileTheHandlerRuns(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		c := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
			ctx.Response.Header.Add("Link", "</a.css>")
			_ = ctx.EarlyHints()
			<-ctx.Done()
		}).dial()
		hints := c.await(c.Get("/"), func(r h2client.Reply) bool { return len(r.Interim) > 0 }).Interim[0]
		if !slices.Equal(hints, h2client.Fields{":status", "103", "link", "</a.css>"}) {
			t.Errorf("got %q", hints)
		}
	})
}

func misbehave(ctx *fasthttp.RequestCtx) {
	switch echo(ctx); string(ctx.Path()) {
	case "/panic":
		panic("boom")
	case "/goexit":
		runtime.Goexit()
	case "/hijack":
		ctx.Hijack(func(net.Conn) { panic("hijacked") })
	case "/timeout":
		ctx.TimeoutErrorWithCode("too slow", fasthttp.StatusGatewayTimeout)
	case "/switch":
		ctx.SetStatusCode(fasthttp.StatusSwitchingProtocols)
	case "/broken":
		ctx.SetBodyStream(io.MultiReader(strings.NewReader("part"), iotest.ErrReader(errors.New("broken"))), -1)
	case "/short":
		ctx.SetBodyStream(strings.NewReader("part"), 10)
	case "/panic/later":
		ctx.SetBodyStream(io.MultiReader(strings.NewReader("part"), panicking{}), -1)
	}
}

type panicking struct{}

func (panicking) Read([]byte) (int, error) { panic("boom") }

func TestFailuresAreClearAndLeaveTheConnectionUsable(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{MaxRequestBodySize: 5, Handler: misbehave})
		c := s.goClient()
		c.want(c.get("/panic"), "500 Internal Server Error")
		c.want(c.get("/goexit"), "500 Internal Server Error")
		c.want(c.get("/hijack"), "501 Hijack is not available over HTTP/2; use HTTP/1.1")
		c.want(c.get("/timeout"), "504 too slow")
		c.want(c.post("/", "123456"), "413 Request Entity Too Large")
		c.want(c.postOnce("/", "123456"), "413 Request Entity Too Large")
		if got := c.get("/switch"); got.err != nil || got.StatusCode != http.StatusInternalServerError {
			t.Errorf("a 101, which HTTP/2 does not have, gave %s", got)
		}
		for _, path := range []string{"/broken", "/short", "/panic/later"} {
			if got := c.get(path); got.err == nil {
				t.Errorf("%s looks complete: %s", path, got)
			}
		}
		c.want(c.post("/", "12345"), "200 /12345")
		s.AwaitMetric(kit.Accepted, 1)
		s.AwaitMetric(kit.Panics, 3)
		kit.Eventually(t, "the Hijack is logged", s.Log.Has("Hijack"))
	})
}

func TestAPanicLosesNoOtherStreamOfItsBatch(t *testing.T) {
	t.Parallel()
	c := serve(t, kit.Polled, misbehave).dial()
	var streams []*h2client.Stream
	c.Together(func() {
		for _, path := range []string{"/", "/panic", "/", "/goexit", "/"} {
			streams = append(streams, c.Get(path))
		}
	})
	for i, stream := range streams {
		c.want(stream, []string{"200 /", "500 Internal Server Error"}[i%2])
	}
}

func TestAResetClosesDoneForItsOwnRequestAlone(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		dones := make(chan (<-chan struct{}), 1)
		s := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
			if echo(ctx); string(ctx.Path()) == "/wait" {
				dones <- ctx.Done()
				<-ctx.Done()
			} else if ctx.Err() != nil {
				ctx.WriteString(" is cancelled")
			}
		})
		c := s.dial()
		held := c.Get("/hold")
		for range 5 {
			stream := c.Get("/wait")
			done := kit.Receive(t, dones)
			stream.Reset(http2.ErrCodeCancel)
			kit.Receive(t, done)
			c.wantUsable()
		}
		s.release()
		c.want(held, "200 /hold")
	})
}

func TestConnDescribesTheConnectionAndCarriesNoBytes(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
			_, readErr := ctx.Conn().Read(make([]byte, 1))
			_, writeErr := ctx.Conn().Write([]byte("raw bytes"))
			state := ctx.TLSConnectionState()
			if state == nil {
				state = new(tls.ConnectionState)
			}
			fmt.Fprintln(ctx, ctx.Conn().LocalAddr(), ctx.Conn().RemoteAddr(), state.NegotiatedProtocol, readErr != nil, writeErr != nil, ctx.ConnRequestNum())
		})
		var own net.Addr
		c := s.dialOver(t, h2client.Config{}, func(nc net.Conn) net.Conn { own = nc.LocalAddr(); return nc })
		for number := 1; number <= 3; number++ {
			c.want(c.Get("/"), fmt.Sprintln(200, s.Addr, own, map[bool]string{true: "h2"}[tr.TLS], true, true, number))
		}
	})
}

func TestClosingConnResetsItsOwnStreamAlone(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
			if echo(ctx); string(ctx.Path()) == "/close" {
				ctx.Conn().Close()
			}
		})
		c := s.dial()
		held := c.Get("/hold")
		if r := c.reply(c.Get("/close")); !r.Reset || r.Ended {
			t.Errorf("got %s", r)
		}
		s.release()
		c.want(held, "200 /hold")
		c.wantUsable()
	})
}

func TestAHandlersDeadlinesApplyToItsOwnStream(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		c := start(t, tr, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			switch string(ctx.Path()) {
			case "/read":
				_ = ctx.Conn().SetReadDeadline(time.Now().Add(brief))
				_, err := io.ReadAll(ctx.RequestBodyStream())
				fmt.Fprint(ctx, kit.IsTimeout(err))
			case "/write":
				_ = ctx.Conn().SetWriteDeadline(time.Now().Add(brief))
				ctx.Write(pattern(1000))
			default:
				echo(ctx)
			}
		}}).dialStingy(100)
		up, down := c.Post("/"), c.Get(sized(1000))
		c.want(c.Post("/read"), "200 true")
		if r := c.reply(c.Get("/write")); !r.Reset {
			t.Errorf("got %s", r)
		}
		up.Data([]byte("body"), nil, true)
		down.Grant(900)
		c.want(up, "200 /body")
		c.wantPattern(down, 1000)
	})
}

func TestTheServersHooksAndRulesApplyToEachStream(t *testing.T) {
	t.Parallel()
	explain := func(ctx *fasthttp.RequestCtx, err error) {
		_, small := errors.AsType[*fasthttp.ErrSmallBuffer](err)
		ctx.Error(fmt.Sprint(errors.Is(err, fasthttp.ErrBodyTooLarge), errors.Is(err, fasthttp.ErrGetOnly), small), fasthttp.StatusTeapot)
	}
	c := start(t, kit.Polled, &fasthttp.Server{
		MaxRequestBodySize: 5,
		ErrorHandler:       explain,
		HeaderReceived: func(h *fasthttp.RequestHeader) fasthttp.RequestConfig {
			switch string(h.RequestURI()) {
			case "/large":
				return fasthttp.RequestConfig{MaxRequestBodySize: 10}
			case "/impatient":
				return fasthttp.RequestConfig{WriteTimeout: brief}
			case "/panic":
				panic("boom")
			}
			return fasthttp.RequestConfig{}
		},
	}, engine.WithMaxHeadSize(headLimit)).dial()
	c.want(c.post("/large", []byte("1234567890")), "200 /large1234567890")
	c.want(c.post("/", []byte("123456")), "418 true false false")
	c.want(c.Open(filling(headLimit+1), true), "418 false false true")
	c.want(c.Get("/panic"), "500 Internal Server Error")
	c.Settings(h2client.Window(0)...)
	if r := c.reply(c.Get("/impatient")); !r.Reset {
		t.Errorf("got %s", r)
	}
	c.wantUsable()

	c = start(t, kit.Polled, &fasthttp.Server{GetOnly: true, ErrorHandler: explain}).dial()
	c.want(c.post("/", nil), "418 false true false")
	c.wantUsable()
}

func TestConnStateIsActiveFromTheFirstStreamToTheLast(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		var states kit.Log
		s := start(t, tr, &fasthttp.Server{ConnState: func(_ net.Conn, state fasthttp.ConnState) { states.Printf("%v", state) }})
		reaches := func(state string) int {
			t.Helper()
			kit.Eventually(t, "the state is "+state, func() bool { return strings.HasSuffix(states.String(), state) })
			return len(states.Records())
		}
		c := s.dial()
		held := c.Get("/hold")
		s.awaitHeld(1)
		before := reaches("active")
		c.wantUsable()
		s.AwaitMetric(kit.IdleConns, 0)
		s.release()
		c.want(held, "200 /hold")
		reaches("idle")
		c.Close()
		if reaches("closed") != before+2 || states.Records()[0] != "new" {
			t.Errorf("the states were %q", states.Records())
		}
	})
}

type closer func()

func (f closer) Close() error { f(); return nil }

func TestUserValuesAreClosedHoweverAStreamEnds(t *testing.T) {
	t.Parallel()
	each(t, map[string]func(client, *h2client.Stream){
		"answered":   func(_ client, stream *h2client.Stream) { stream.Grant(100_000) },
		"cancelled":  func(_ client, stream *h2client.Stream) { stream.Reset(http2.ErrCodeCancel) },
		"disconnect": func(c client, _ *h2client.Stream) { c.Close() },
	}, func(t *testing.T, end func(client, *h2client.Stream)) {
		each(t, replyKinds, func(t *testing.T, h fasthttp.RequestHandler) {
			closed := make(chan struct{})
			c := serve(t, kit.Polled, func(ctx *fasthttp.RequestCtx) {
				ctx.SetUserValue("resource", closer(func() { close(closed) }))
				h(ctx)
			}).dialStingy(1)
			stream := c.Get(sized(100_000))
			c.wantPausedAt(stream, 1)
			end(c, stream)
			kit.Receive(t, closed)
		})
	})
}
