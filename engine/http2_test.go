package engine_test

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/internal/test/testcert"
	"github.com/fastserve/fastserve/lifecycle"
)

func serveHTTP2(t *testing.T, tr kit.Transport, base *fasthttp.Server, options ...engine.Option) *kit.Server {
	t.Helper()
	return tr.Start(t, base, append(options, engine.WithHTTP2(), engine.WithH2C())...)
}

// An h2Client speaks only HTTP/2: by ALPN over TLS, else by prior knowledge.
type h2Client struct {
	*http.Transport
	t   *testing.T
	url string
}

func dialHTTP2(s *kit.Server) *h2Client {
	c := &h2Client{&http.Transport{Protocols: new(http.Protocols), TLSClientConfig: testcert.ClientConfig()}, s.T, "http://" + s.Addr}
	if s.Transport.TLS {
		c.url = "https://" + s.Addr
	}
	c.Protocols.SetHTTP2(s.Transport.TLS)
	c.Protocols.SetUnencryptedHTTP2(!s.Transport.TLS)
	s.T.Cleanup(c.CloseIdleConnections)
	return c
}

func (c *h2Client) request(method, path string, body io.Reader) *http.Request {
	r, _ := http.NewRequestWithContext(c.t.Context(), method, c.url+path, body)
	return r
}

// A result is a whole reply, or the error in its place.
type result struct {
	*http.Response
	body string
	err  error
}

func (r result) String() string {
	if r.err != nil {
		return r.err.Error()
	}
	return fmt.Sprint(r.StatusCode, " ", r.body)
}

func (c *h2Client) do(r *http.Request) result {
	reply, err := c.RoundTrip(r)
	if err != nil {
		return result{err: err}
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	return result{reply, string(body), err}
}

func (c *h2Client) get(path string) result { return c.do(c.request(http.MethodGet, path, nil)) }

func (c *h2Client) post(path, body string) result {
	return c.do(c.request(http.MethodPost, path, strings.NewReader(body)))
}

func (c *h2Client) want(got result, want string) {
	c.t.Helper()
	if got.String() != want {
		c.t.Errorf("got %.200s, want %.200s", got, want)
	}
}

func TestHTTP2CarriesHeadersCookiesHintsAndTrailersBesideHTTP1(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := serveHTTP2(t, tr, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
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
		}})
		c := dialHTTP2(s)
		r := c.request(http.MethodPost, "/p%20q?r", io.MultiReader(strings.NewReader("body")))
		r.Header["Cookie"], r.Trailer = []string{"a=1", "b=2"}, http.Header{"Sum": {"7"}}
		var hints string
		got := c.do(r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{
			Got1xxResponse: func(status int, h textproto.MIMEHeader) error { hints = fmt.Sprint(status, h); return nil },
		})))
		c.want(got, fmt.Sprintf("200 HTTP/2.0 %v /p%%20q?r 12 body 7 1", tr.TLS))
		if h := got.Header; hints != "103 map[Link:[</a.css>]]" || got.Trailer.Get("Done") != "yes" || len(h["Link"]) != 1 ||
			!slices.Equal(h["Set-Cookie"], []string{"x=1", "y=2"}) || h.Get("Server") != "fasthttp" || h.Get("Keep-Alive") != "" {
			t.Errorf("hints %q, header %v, trailer %v", hints, h, got.Trailer)
		}
		c.want(c.do(c.request(http.MethodHead, "/", nil)), "200 ")
		s.Dial().Send(kit.Get("/")).Want(200, fmt.Sprintf("HTTP/1.1 %v /    1", tr.TLS))
		s.AwaitMetric(kit.HTTP2Conns, 1)
		s.AwaitMetric(kit.Streams, 2)
		s.AwaitMetric(kit.IdleConns, 2)
	})

}

func TestHTTP2StreamsBothWaysAndAResetCancels(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		done := make(chan (<-chan struct{}), 1)
		c := dialHTTP2(serveHTTP2(t, tr, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			done <- ctx.Done()
			ctx.Response.ImmediateHeaderFlush = true
			ctx.SetBodyStream(ctx.RequestBodyStream(), -1)
		}}))

		up, upload := io.Pipe()
		reply, err := c.RoundTrip(c.request(http.MethodPost, "/", up))
		kit.Check(t, err)
		for in, i := bufio.NewReader(reply.Body), 0; i < 3; i++ {
			fmt.Fprintln(upload, i)
			if got, err := in.ReadString('\n'); got != fmt.Sprintln(i) {
				t.Fatalf("got %q, %v", got, err)
			}
		}
		reply.Body.Close()
		kit.Receive(t, kit.Receive(t, done))
		big := strings.Repeat("x", 5<<20)
		c.want(c.post("/", big), "200 "+big)
	})

}

func TestHTTP2FailuresAreClearAndLeaveTheConnectionUsable(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := serveHTTP2(t, tr, &fasthttp.Server{MaxRequestBodySize: 5, Handler: func(ctx *fasthttp.RequestCtx) {
			switch echo(ctx); string(ctx.Path()) {
			case "/panic":
				panic("boom")
			case "/hijack":
				ctx.Hijack(func(net.Conn) { t.Error("hijacked") })
			case "/broken":
				ctx.SetBodyStream(io.MultiReader(strings.NewReader("part"), failing{}), -1)
			case "/short":
				ctx.SetBodyStream(strings.NewReader("part"), 10)
			}
		}}, engine.WithReadTimeout(500*time.Millisecond))
		c := dialHTTP2(s)
		c.want(c.get("/panic"), "500 Internal Server Error")
		c.want(c.get("/hijack"), "501 Hijack is not available over HTTP/2; use HTTP/1.1")
		c.want(c.post("/", "123456"), "413 Request Entity Too Large")
		c.want(c.do(c.request(http.MethodPost, "/", io.MultiReader(strings.NewReader("123456")))), "413 Request Entity Too Large")
		stalled, _ := io.Pipe()
		c.want(c.do(c.request(http.MethodPost, "/", stalled)), "408 Request timeout")
		for _, path := range []string{"/broken", "/short"} {
			if got := c.get(path); got.err == nil {
				t.Errorf("%s looks complete: %s", path, got)
			}
		}
		c.want(c.post("/", "12345"), "200 /12345")
		s.AwaitMetric(kit.Accepted, 1)
	})

}

func TestHTTP2UploadsRefusedUnreadGiveTheirCreditBack(t *testing.T) {
	kit.Across(t, []kit.Transport{

		kit.Polled, kit.WrappedTLS}, func(t *testing.T, tr kit.Transport) {
		b := newBarrier(t)
		s := serveHTTP2(t, tr, &fasthttp.Server{Handler: b.handle}, engine.WithAdmission(kit.NewGate(t, admission.Config{MaxRequests: 1})))
		c, held, body := dialHTTP2(s), make(chan result), strings.Repeat("x", 200<<10)
		go func() { held <- c.get("/hold") }()
		kit.Receive(t, b.entered)
		for range 50 {
			c.want(c.post("/", body), "503 "+overloaded)
		}
		b.open()
		c.want(kit.Receive(t, held), "200 /hold")
		c.want(c.post("/", body), "200 /"+body)
		s.AwaitMetric(kit.Accepted, 1)
	})

}

func TestAClientSendingThroughRepeatedGOAWAYsSeesNoFailure(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := serveHTTP2(t, tr, &fasthttp.Server{Handler: echo}, engine.WithLifecycle(lifecycle.Policy{MaxRequestCount: 20}))
		c := dialHTTP2(s)
		var senders sync.WaitGroup
		for range 4 {
			senders.Go(func() {
				for i := range 50 {
					c.want(c.post("/", fmt.Sprint(i)), fmt.Sprint("200 /", i))
				}
			})
		}
		senders.Wait()
		kit.Eventually(t, "connections were retired", func() bool {
			return s.Metric(kit.ClosedFor("max_request_count")) >= 3
		})
	})

}

func TestAnHTTP2ConnectionIsEvictedOnlyWithoutStreams(t *testing.T) {
	kit.Across(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
		s := serveHTTP2(t, tr, &fasthttp.Server{Handler: echo}, engine.WithMaxConnections(1))
		c := dialHTTP2(s)
		c.want(c.get("/"), "200 /")
		s.Dial().Send(kit.Get("/new", kit.Closing)).WantLast(200, "/new")
		s.AwaitMetric(kit.ClosedFor("evicted"), 1)

		up, upload := io.Pipe()
		uploaded := make(chan result)
		go func() { uploaded <- c.do(c.request(http.MethodPost, "/", up)) }()
		s.AwaitMetric(kit.Streams, 2)
		newcomer := s.Dial().Send(kit.Get("/new"))
		newcomer.WantSilence(1200 * time.Millisecond)
		upload.Close()
		c.want(kit.Receive(t, uploaded), "200 /")
		newcomer.Want(200, "/new")
	})

}

func TestADrainLetsHTTP2StreamsFinish(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		b := newBarrier(t)
		s := serveHTTP2(t, tr, &fasthttp.Server{Handler: b.handle})
		idle, busy, held := dialHTTP2(s), dialHTTP2(s), make(chan result)
		idle.want(idle.get("/"), "200 /")
		go func() { held <- busy.get("/hold") }()
		kit.Receive(t, b.entered)
		done := s.BeginShutdown()
		s.AwaitMetric(kit.ClosedFor("shutdown"), 1)
		b.open()
		busy.want(kit.Receive(t, held), "200 /hold")
		kit.Check(t, kit.Receive(t, done))
	})

}

func TestTheDeadlineSaysThatItCutAStreamAfterAGOAWAY(t *testing.T) {
	s := serveHTTP2(t, kit.Polled, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
		ctx.Response.ImmediateHeaderFlush = true
		ctx.SetBodyStreamWriter(func(*bufio.Writer) { <-t.Context().Done() })
	}}, engine.WithLifecycle(lifecycle.Policy{MaxRequestCount: 1}))
	c := dialHTTP2(s)
	reply, err := c.RoundTrip(c.request(http.MethodGet, "/", nil))
	kit.Check(t, err)
	defer reply.Body.Close()
	if err := s.StopWithin(50 * time.Millisecond); err == nil || !strings.Contains(err.Error(), "force-closed 1 ") {
		t.Errorf("Shutdown: %v", err)
	}
}

func TestTheStreamLimitIsAdvertised(t *testing.T) {
	for want, option := range map[int]engine.Option{100: nil, 7: engine.WithMaxConcurrentStreams(7)} {
		s := serveHTTP2(t, kit.Polled, &fasthttp.Server{Handler: echo}, option)
		conn, err := dialHTTP2(s).NewClientConn(context.Background(), "http", s.Addr)
		kit.Check(t, err)
		reply, err := conn.RoundTrip(dialHTTP2(s).request(http.MethodGet, "/", nil))
		kit.Check(t, err)
		reply.Body.Close()
		kit.Eventually(t, fmt.Sprint(want, " streams are available"), func() bool { return conn.Available() == want })
		conn.Close()
	}
}
