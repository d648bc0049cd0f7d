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
	"github.com/fastserve/fastserve/internal/test/testcert"
	"github.com/fastserve/fastserve/lifecycle"
)

func (tr transport) serveHTTP2(t *testing.T, base *fasthttp.Server, options ...engine.Option) *server {
	t.Helper()
	return tr.serveWith(t, base, append(options, engine.WithHTTP2(), engine.WithH2C())...)
}

// An h2Client speaks only HTTP/2: by ALPN over TLS, else by prior knowledge.
type h2Client struct {
	*http.Transport
	t   *testing.T
	url string
}

func (s *server) http2() *h2Client {
	c := &h2Client{&http.Transport{Protocols: new(http.Protocols), TLSClientConfig: testcert.ClientConfig()}, s.t, "http://" + s.addr}
	if s.transport.tls {
		c.url = "https://" + s.addr
	}
	c.Protocols.SetHTTP2(s.transport.tls)
	c.Protocols.SetUnencryptedHTTP2(!s.transport.tls)
	s.t.Cleanup(c.CloseIdleConnections)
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
	everywhere(t, func(t *testing.T, tr transport) {
		s := tr.serveHTTP2(t, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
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
		c := s.http2()
		r := c.request(http.MethodPost, "/p%20q?r", io.MultiReader(strings.NewReader("body")))
		r.Header["Cookie"], r.Trailer = []string{"a=1", "b=2"}, http.Header{"Sum": {"7"}}
		var hints string
		got := c.do(r.WithContext(httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{
			Got1xxResponse: func(status int, h textproto.MIMEHeader) error { hints = fmt.Sprint(status, h); return nil },
		})))
		c.want(got, fmt.Sprintf("200 HTTP/2.0 %v /p%%20q?r 12 body 7 1", tr.tls))
		if h := got.Header; hints != "103 map[Link:[</a.css>]]" || got.Trailer.Get("Done") != "yes" || len(h["Link"]) != 1 ||
			!slices.Equal(h["Set-Cookie"], []string{"x=1", "y=2"}) || h.Get("Server") != "fasthttp" || h.Get("Keep-Alive") != "" {
			t.Errorf("hints %q, header %v, trailer %v", hints, h, got.Trailer)
		}
		c.want(c.do(c.request(http.MethodHead, "/", nil)), "200 ")
		s.dial().send(get("/")).expect(200, fmt.Sprintf("HTTP/1.1 %v /    1", tr.tls))
		s.awaitMetric("http2_open_connections", 1)
		s.awaitMetric("http2_streams_total", 2)
		s.awaitMetric("http_idle_connections", 2)
	})
}

func TestHTTP2StreamsBothWaysAndAResetCancels(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		done := make(chan (<-chan struct{}), 1)
		c := tr.serveHTTP2(t, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			done <- ctx.Done()
			ctx.Response.ImmediateHeaderFlush = true
			ctx.SetBodyStream(ctx.RequestBodyStream(), -1)
		}}).http2()
		up, upload := io.Pipe()
		reply, err := c.RoundTrip(c.request(http.MethodPost, "/", up))
		must(t, err)
		for in, i := bufio.NewReader(reply.Body), 0; i < 3; i++ {
			fmt.Fprintln(upload, i)
			if got, err := in.ReadString('\n'); got != fmt.Sprintln(i) {
				t.Fatalf("got %q, %v", got, err)
			}
		}
		reply.Body.Close()
		receive(t, receive(t, done))
		big := strings.Repeat("x", 5<<20)
		c.want(c.post("/", big), "200 "+big)
	})
}

func TestHTTP2FailuresAreClearAndLeaveTheConnectionUsable(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		s := tr.serveHTTP2(t, &fasthttp.Server{MaxRequestBodySize: 5, Handler: func(ctx *fasthttp.RequestCtx) {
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
		c := s.http2()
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
		s.awaitMetric("http_connections_accepted_total", 1)
	})
}

func TestHTTP2UploadsRefusedUnreadGiveTheirCreditBack(t *testing.T) {
	on(t, func(t *testing.T, tr transport) {
		b := newBarrier(t)
		s := tr.serveHTTP2(t, &fasthttp.Server{Handler: b.handle}, engine.WithAdmission(newGate(t, admission.Config{MaxRequests: 1})))
		c, held, body := s.http2(), make(chan result), strings.Repeat("x", 200<<10)
		go func() { held <- c.get("/hold") }()
		receive(t, b.entered)
		for range 50 {
			c.want(c.post("/", body), "503 "+overloaded)
		}
		b.open()
		c.want(receive(t, held), "200 /hold")
		c.want(c.post("/", body), "200 /"+body)
		s.awaitMetric("http_connections_accepted_total", 1)
	}, polled, wrappedTLS)
}

func TestAClientSendingThroughRepeatedGOAWAYsSeesNoFailure(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		s := tr.serveHTTP2(t, &fasthttp.Server{Handler: echo}, engine.WithLifecycle(lifecycle.Policy{MaxRequestCount: 20}))
		c := s.http2()
		var senders sync.WaitGroup
		for range 4 {
			senders.Go(func() {
				for i := range 50 {
					c.want(c.post("/", fmt.Sprint(i)), fmt.Sprint("200 /", i))
				}
			})
		}
		senders.Wait()
		eventually(t, "connections were retired", func() bool {
			return s.metric(`http_connections_closed_total,reason="max_request_count"`) >= 3
		})
	})
}

func TestAnHTTP2ConnectionIsEvictedOnlyWithoutStreams(t *testing.T) {
	on(t, func(t *testing.T, tr transport) {
		s := tr.serveHTTP2(t, &fasthttp.Server{Handler: echo}, engine.WithMaxConnections(1))
		c := s.http2()
		c.want(c.get("/"), "200 /")
		s.dial().send(get("/new", "Connection: close")).expectLast(200, "/new")
		s.awaitClosed("evicted", 1)

		up, upload := io.Pipe()
		uploaded := make(chan result)
		go func() { uploaded <- c.do(c.request(http.MethodPost, "/", up)) }()
		s.awaitMetric("http2_streams_total", 2)
		newcomer := s.dial().send(get("/new"))
		newcomer.expectSilence(1200 * time.Millisecond)
		upload.Close()
		c.want(receive(t, uploaded), "200 /")
		newcomer.expect(200, "/new")
	}, polled, wrapped)
}

func TestADrainLetsHTTP2StreamsFinish(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		b := newBarrier(t)
		s := tr.serveHTTP2(t, &fasthttp.Server{Handler: b.handle})
		idle, busy, held := s.http2(), s.http2(), make(chan result)
		idle.want(idle.get("/"), "200 /")
		go func() { held <- busy.get("/hold") }()
		receive(t, b.entered)
		done := s.beginShutdown(patience)
		s.awaitClosed("shutdown", 1)
		b.open()
		busy.want(receive(t, held), "200 /hold")
		must(t, receive(t, done))
	})
}

func TestTheDeadlineSaysThatItCutAStreamAfterAGOAWAY(t *testing.T) {
	s := polled.serveHTTP2(t, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
		ctx.Response.ImmediateHeaderFlush = true
		ctx.SetBodyStreamWriter(func(*bufio.Writer) { <-t.Context().Done() })
	}}, engine.WithLifecycle(lifecycle.Policy{MaxRequestCount: 1}))
	c := s.http2()
	reply, err := c.RoundTrip(c.request(http.MethodGet, "/", nil))
	must(t, err)
	defer reply.Body.Close()
	if err := s.shutdownWithin(50 * time.Millisecond); err == nil || !strings.Contains(err.Error(), "force-closed 1 ") {
		t.Errorf("Shutdown: %v", err)
	}
}

func TestTheStreamLimitIsAdvertised(t *testing.T) {
	for want, option := range map[int]engine.Option{100: nil, 7: engine.WithMaxConcurrentStreams(7)} {
		s := polled.serveHTTP2(t, &fasthttp.Server{Handler: echo}, option)
		conn, err := s.http2().NewClientConn(context.Background(), "http", s.addr)
		must(t, err)
		reply, err := conn.RoundTrip(s.http2().request(http.MethodGet, "/", nil))
		must(t, err)
		reply.Body.Close()
		eventually(t, fmt.Sprint(want, " streams are available"), func() bool { return conn.Available() == want })
		conn.Close()
	}
}
