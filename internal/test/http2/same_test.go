package http2_test

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// A message is a request that either protocol can carry. A body with no
// content-length field is chunked in HTTP/1.1.
type message struct {
	method, target  string
	fields, trailer h2client.Fields
	body            string
}

func (m message) declared() message {
	m.fields = append(slices.Clone(m.fields), "content-length", fmt.Sprint(len(m.body)))
	return m
}

// lines spells the names as HTTP/1 clients do.
func lines(fields h2client.Fields) (text string) {
	for pair := range slices.Chunk(fields, 2) {
		text += http.CanonicalHeaderKey(pair[0]) + ": " + pair[1] + "\r\n"
	}
	return text
}

func (m message) overHTTP1(s *server) kit.Reply {
	text := fmt.Sprintf("%s %s HTTP/1.1\r\nHost: test\r\n%s", m.method, m.target, lines(m.fields))
	if m.body == "" || m.fields.Get("content-length") != "" {
		text += "\r\n" + m.body
	} else {
		text += fmt.Sprintf("%s\r\n\r\n%x\r\n%s\r\n0\r\n%s\r\n", kit.Chunked, len(m.body), m.body, lines(m.trailer))
	}
	reply, err := kit.Whole(s.Dial().Send(text).ReplyHead(m.method), nil)
	kit.Check(s.T, err)
	return reply
}

func (m message) overHTTP2(c client) h2client.Reply {
	stream := c.Open(c.Head(m.method, m.target, m.fields...), m.body == "")
	if m.body != "" {
		kit.Check(c.t, stream.Send([]byte(m.body), m.trailer == nil))
	}
	if m.trailer != nil {
		stream.Headers(m.trailer, true)
	}
	return c.reply(stream)
}

const multipartForm = "--b\r\nContent-Disposition: form-data; name=\"a\"\r\n\r\n1\r\n--b--\r\n"

var messages = map[string]message{
	"plain":   {method: "GET", target: "/"},
	"escapes": {method: "GET", target: "/a/../b%20c//d?a=1&b=%C3%A9&a=2"},
	"bad URI": {method: "GET", target: "/%zz?%"},
	"star":    {method: "OPTIONS", target: "*"},
	"browser": {method: "GET", target: "/", fields: h2client.Fields{
		"user-agent", "Mozilla/5.0", "accept", "*/*", "accept-encoding", "gzip, br", "cookie", "a=1; b=2", "referer", "https://test/", "te", "trailers",
	}},
	"order":    {method: "GET", target: "/", fields: h2client.Fields{"z", "1", "a", "2", "z", "3", "m_n", "", "x-api-key", "é"}},
	"repeated": {method: "GET", target: "/", fields: h2client.Fields{"user-agent", "a", "content-type", "b", "user-agent", "c", "content-type", "d"}},
	"no body":  {method: "POST", target: "/"},
	"empty":    message{method: "POST", target: "/"}.declared(),
	"declared": message{method: "PUT", target: "/", body: "body"}.declared(),
	"large":    message{method: "PUT", target: "/", body: string(pattern(200_000))}.declared(),
	"GET body": message{method: "GET", target: "/", body: "body"}.declared(),
	"chunked":  {method: "POST", target: "/", body: "body"},
	"encoded":  message{method: "POST", target: "/", fields: h2client.Fields{"content-encoding", "identity"}, body: "body"}.declared(),
	"form": message{
		method: "POST", target: "/", fields: h2client.Fields{"content-type", "application/x-www-form-urlencoded"}, body: "a=1&b=2",
	}.declared(),
	"multipart": message{
		method: "POST", target: "/", fields: h2client.Fields{"content-type", "multipart/form-data; boundary=b"}, body: multipartForm,
	}.declared(),
	"announced trailer":    {method: "POST", target: "/", fields: h2client.Fields{"trailer", "sum"}, body: "body", trailer: h2client.Fields{"sum", "7"}},
	"unannounced trailer":  {method: "POST", target: "/", body: "body", trailer: h2client.Fields{"sum", "7", "more", "8"}},
	"forbidden trailer":    {method: "POST", target: "/", body: "body", trailer: h2client.Fields{"authorization", "secret"}},
	"forbidden in Trailer": {method: "POST", target: "/", fields: h2client.Fields{"trailer", "content-length"}, body: "body"},
}

// describe replies with all that a handler can learn of its request, but for the protocol.
func describe(ctx *fasthttp.RequestCtx) {
	h := &ctx.Request.Header
	fmt.Fprintf(ctx, "%s %s\nURI %s\npath %s\nlength %d\nstream %v\n", h.Method(), h.RequestURI(), ctx.URI(), ctx.Path(), h.ContentLength(), ctx.Request.IsBodyStream())
	fmt.Fprintf(ctx, "host %s\nagent %s\ntype %s\nclose %v\n", h.Host(), h.UserAgent(), h.ContentType(), h.ConnectionClose())
	for name, value := range h.AllInOrder() {
		fmt.Fprintf(ctx, "in order %s: %s\n", name, value)
	}
	fmt.Fprintf(ctx, "a %s\nbody %s\nform %s\ntrailer %s\n", ctx.FormValue("a"), ctx.PostBody(), ctx.PostArgs(), h.PeekTrailerKeys())
	for name, value := range h.All() {
		fmt.Fprintf(ctx, "field %s: %s\n", name, value)
	}
	for name, value := range h.Cookies() {
		fmt.Fprintf(ctx, "cookie %s=%s\n", name, value)
	}
}

func TestAHandlerSeesTheSameRequestOnEitherProtocol(t *testing.T) {
	t.Parallel()
	type row struct {
		transport           kit.Transport
		streamed, asWritten bool
	}
	each(t, map[string]row{
		"buffered":         {transport: kit.Polled},
		"TLS":              {transport: kit.PolledTLS},
		"streamed":         {transport: kit.Polled, streamed: true},
		"names as written": {transport: kit.Polled, asWritten: true},
	}, func(t *testing.T, r row) {
		s := start(t, r.transport, &fasthttp.Server{Handler: describe, StreamRequestBody: r.streamed, DisableHeaderNamesNormalizing: r.asWritten})
		c := s.dial() // one connection, so that whatever a request leaves behind shows in the next
		for _, name := range slices.Sorted(maps.Keys(messages)) {
			first := messages[name].overHTTP1(s)
			if want, got := fmt.Sprint(first.StatusCode, " ", first.Text), messages[name].overHTTP2(c).String(); got != want {
				t.Errorf("%s: HTTP/2 gave\n%.600s\nand HTTP/1.1\n%.600s", name, got, want)
			}
		}
	})
}

var replies = map[string]fasthttp.RequestHandler{
	"/empty":    func(*fasthttp.RequestCtx) {},
	"/text":     echo,
	"/error":    func(ctx *fasthttp.RequestCtx) { ctx.Error("no", 499) },
	"/redirect": func(ctx *fasthttp.RequestCtx) { ctx.Redirect("/elsewhere", http.StatusFound) },
	"/204":      func(ctx *fasthttp.RequestCtx) { echo(ctx); ctx.SetStatusCode(http.StatusNoContent) },
	"/304":      func(ctx *fasthttp.RequestCtx) { ctx.NotModified() },
	"/raw":      func(ctx *fasthttp.RequestCtx) { ctx.Response.SetBodyRaw(pattern(100_000)) },
	"/stream":   echoAsStream,
	"/sized":    func(ctx *fasthttp.RequestCtx) { ctx.SetBodyStream(strings.NewReader("body"), 4) },
	"/limited":  func(ctx *fasthttp.RequestCtx) { ctx.SetBodyStream(io.LimitReader(strings.NewReader("body"), 2), -1) },
	"/file":     func(ctx *fasthttp.RequestCtx) { fasthttp.ServeFileUncompressed(ctx, "same_test.go") },
	"/fields": func(ctx *fasthttp.RequestCtx) {
		h := &ctx.Response.Header
		h.SetServer("own")
		h.SetContentType("text/html")
		h.SetContentEncoding("identity")
		for _, value := range []string{"b=2", "a=1", "é=ü"} {
			h.Add("Set-Cookie", value)
			h.Add("X-Repeated", value)
		}
		h.Set("X-Empty", "")
	},
}

func TestAClientGetsTheSameReplyOnEitherProtocol(t *testing.T) {
	t.Parallel()
	each(t, map[string]bool{"defaults": false, "no defaults": true}, func(t *testing.T, bare bool) {
		s := start(t, kit.Polled, &fasthttp.Server{
			Handler:       func(ctx *fasthttp.RequestCtx) { replies[string(ctx.Path())](ctx) },
			NoDefaultDate: bare, NoDefaultContentType: bare, NoDefaultServerHeader: bare,
		})
		c := s.dial()
		for _, path := range slices.Sorted(maps.Keys(replies)) {
			for _, method := range []string{http.MethodGet, http.MethodHead} {
				m, header := message{method: method, target: path}, http.Header{}
				first, second := m.overHTTP1(s), m.overHTTP2(c)
				for pair := range slices.Chunk(second.Head[min(2, len(second.Head)):], 2) {
					header.Add(pair[0], pair[1])
				}
				if got, want := summary(second.Status, header, string(second.Body)), summary(first.StatusCode, first.Header, first.Text); got != want || !second.Ended {
					t.Errorf("%s %s: HTTP/2 gave\n%.400s\nand HTTP/1.1\n%.400s", method, path, got, want)
				}
			}
		}
	})
}

// summary leaves out the time in Date, which may have moved on.
func summary(status int, header http.Header, body string) string {
	_, err := http.ParseTime(header.Get("Date"))
	header.Del("Date")
	return fmt.Sprintf("%d, dated %v, %q, %s", status, err == nil, header, cmp.Or(body, "no body"))
}
