package http2_test

// These tests follow section 8 of RFC 9113. Whatever passes here may be forwarded as HTTP/1.1.

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

var plainGet = h2client.Fields{":method", "GET", ":scheme", "http", ":authority", "test", ":path", "/"}

func adding(fields ...string) h2client.Fields { return slices.Concat(plainGet, fields) }

func changing(name, value string) h2client.Fields {
	head := slices.Clone(plainGet)
	head[slices.Index(head, name)+1] = value
	return head
}

func lacking(name string, fields ...string) h2client.Fields {
	at := slices.Index(plainGet, name)
	return slices.Concat(plainGet[:at], plainGet[at+2:], fields)
}

func malformedHeads() []h2client.Fields {
	heads := []h2client.Fields{
		{},
		lacking(":method"), lacking(":scheme"), lacking(":path"),
		changing(":method", ""), changing(":scheme", ""), changing(":path", ""),
		adding(":method", "GET"), adding(":scheme", "http"), adding(":authority", "test"), adding(":path", "/"),
		adding(":status", "200"), adding(":unknown", "1"), adding(":protocol", "websocket"),
		lacking(":path", "accept", "*/*", ":path", "/"),

		changing(":method", "GET /admin"), changing(":method", "GE\tT"), changing(":method", "G(T"), changing(":method", "CONNECT"),
		changing(":path", "/a b"), changing(":path", "/ HTTP/1.1"), changing(":path", "/a\tb"),
		changing(":path", "relative"), changing(":path", "http://other/"), changing(":path", "*"),
		changing(":authority", "a b"), changing(":authority", "user@test"), adding("host", "other"),

		adding("Upper", "1"), adding("", "1"), adding("a b", "1"), adding("a:b", "1"), adding("a\x7f", "1"), adding("é", "1"),
		adding("name", " leading"), adding("name", "trailing\t"),

		adding("connection", "keep-alive"), adding("keep-alive", "timeout=5"), adding("proxy-connection", "close"),
		adding("transfer-encoding", "chunked"), adding("upgrade", "websocket"), adding("te", "gzip"), adding("te", "trailers, gzip"),

		adding("content-length", "1"), adding("content-length", ""), adding("content-length", "-0"), adding("content-length", "+0"),
		adding("content-length", "0x0"), adding("content-length", "18446744073709551616"),
		adding("content-length", "1", "content-length", "0"), adding("content-length", "0", "content-length", "1"),
	}
	for _, bad := range []string{"\r", "\n", "\x00", "\r\nx-smuggled:"} {
		heads = append(heads, adding("name", "a"+bad+"b"), adding("a"+bad+"b", "1"), adding("cookie", "a="+bad+"b"),
			changing(":method", "GE"+bad+"T"), changing(":scheme", "ht"+bad+"tp"),
			changing(":authority", "te"+bad+"st"), changing(":path", "/a"+bad+"b"))
	}
	return heads
}

func TestAMalformedHeadIsRefusedAndReachesNoHandler(t *testing.T) {
	t.Parallel()
	s := serve(t, kit.Polled, echo)
	c := s.dial()
	for _, head := range malformedHeads() {
		if got := c.reply(c.Open(head, true)).String(); got != "reset PROTOCOL_ERROR" {
			t.Errorf("%q got %s", head, got)
		}
	}
	for _, head := range []h2client.Fields{ // HTTP/1.1 refuses these too
		lacking(":authority"), lacking(":authority", "host", "test", "host", "other"),
	} {
		c.want(c.Open(head, true), "400 Error when parsing request")
	}
	if calls := s.calls.Load(); calls > 0 {
		t.Errorf("the handler ran %d times", calls)
	}
	c.wantUsable()
}

func TestAnUnusualHeadIsServed(t *testing.T) {
	t.Parallel()
	c := serve(t, kit.Polled, func(ctx *fasthttp.RequestCtx) {
		fmt.Fprintf(ctx, "%s %s %s %q", ctx.Method(), ctx.Host(), ctx.RequestURI(), ctx.Request.Header.Peek("Name"))
	}).dial()
	for _, row := range []struct {
		head h2client.Fields
		want string
	}{
		{h2client.Fields{":path", "/", ":authority", "test", ":scheme", "http", ":method", "GET"}, `GET test / ""`},
		{h2client.Fields{":method", "OPTIONS", ":scheme", "http", ":authority", "test", ":path", "*"}, `OPTIONS test * ""`},
		{h2client.Fields{":method", "CONNECT", ":authority", "test:443"}, `CONNECT test:443 test:443 ""`},
		{changing(":method", "M-SEARCH"), `M-SEARCH test / ""`},
		{changing(":authority", "[::1]:8443"), `GET [::1]:8443 / ""`},
		{changing(":path", "//a/%2F?b=é"), `GET test //a/%2F?b=é ""`},
		{adding("host", "test"), `GET test / ""`},
		{lacking(":authority", "host", "other"), `GET other / ""`},
		{adding("te", "trailers"), `GET test / ""`},
		{adding("content-length", "0"), `GET test / ""`},
		{adding("name", ""), `GET test / ""`},
		{adding("name", "A\t é: \"b\""), `GET test / "A\t é: \"b\""`},
	} {
		if got := c.reply(c.Open(row.head, true)).String(); got != "200 "+row.want {
			t.Errorf("%q got %s, want %s", row.head, got, row.want)
		}
	}
}

// spoilers end a request that declared 4 bytes and has sent 3, each in a way that makes it malformed.
var spoilers = map[string]func(*h2client.Stream){
	"too short":                  func(s *h2client.Stream) { s.Data(nil, nil, true) },
	"too short, with a trailer":  func(s *h2client.Stream) { s.Headers(h2client.Fields{"sum", "7"}, true) },
	"too long":                   func(s *h2client.Stream) { s.Data([]byte("45"), nil, true) },
	"too long, and not ended":    func(s *h2client.Stream) { s.Data([]byte("45"), nil, false) },
	"a pseudo-field in trailer":  withTrailer(":path", "/other"),
	"upper case in trailer":      withTrailer("Sum", "7"),
	"a line break in trailer":    withTrailer("sum", "7\r\nx-smuggled: 1"),
	"transfer coding in trailer": withTrailer("transfer-encoding", "chunked"),
}

func withTrailer(fields ...string) func(*h2client.Stream) {
	return func(s *h2client.Stream) {
		s.Data([]byte("4"), nil, false)
		s.Headers(fields, true)
	}
}

func TestAMalformedBodyIsResetAndReachesNoHandler(t *testing.T) {
	t.Parallel()
	each(t, spoilers, func(t *testing.T, spoil func(*h2client.Stream)) {
		s := serve(t, kit.Polled, echo)
		c := s.dial()
		stream := c.Post("/", "content-length", "4")
		stream.Data([]byte("123"), nil, false)
		c.sync()
		spoil(stream)
		c.want(stream, "reset PROTOCOL_ERROR")
		if c.wantUsable(); s.calls.Load() != 1 {
			t.Error("the handler ran")
		}
	})
}

func TestAHandlersLineBreaksNeverReachTheWire(t *testing.T) {
	t.Parallel()
	c := serve(t, kit.Polled, func(ctx *fasthttp.RequestCtx) {
		ctx.Response.Header.Set("Echo", string(ctx.QueryArgs().Peek("value")))
		echo(ctx)
	}).dial()
	for _, value := range []string{"a%0D%0Ax-smuggled:%201", "a%00b", "%20a%20"} {
		head := c.want(c.Get("/?value="+value), "200 /").Head
		if got := head.Get("echo"); !validValue(got) || head.Get("x-smuggled") != "" {
			t.Errorf("%s gave the head %q", value, head)
		}
	}
}

// validValue applies section 8.2.1, which browsers enforce by dropping the reply.
func validValue(v string) bool {
	return !strings.ContainsAny(v, "\r\n\x00") && v == strings.Trim(v, " \t")
}
