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
