package compat

import (
	"bufio"
	"compress/gzip"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/fasthttputil"

	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestHeaderSwitchesShapeEveryReply(t *testing.T) {
	const server, dated, typed = "Server: fasthttp\r\n", "Date: *\r\n", "Content-Type: text/plain; charset=utf-8\r\n"
	const sized, normal = "Content-Length: 5\r\n", "X-Case: 1\r\n"
	onBoth(t, cleartext, func(r rig) {
		for s, fields := range map[*fasthttp.Server]string{
			{}:                                    server + dated + typed + sized + normal,
			{Name: "mine"}:                        "Server: mine\r\n" + dated + typed + sized + normal,
			{NoDefaultServerHeader: true}:         dated + typed + sized + normal,
			{NoDefaultDate: true}:                 server + typed + sized + normal,
			{NoDefaultContentType: true}:          server + dated + sized + normal,
			{DisableHeaderNamesNormalizing: true}: server + dated + typed + sized + "x-cASE: 1\r\n",
		} {
			s.Handler = func(ctx *fasthttp.RequestCtx) {
				for key, value := range ctx.Request.Header.All() {
					if strings.EqualFold(string(key), "x-case") {
						ctx.Response.Header.SetBytesKV(key, value)
					}
				}
				hello(ctx)
			}
			got := r.serve(s).transcript(conversation{requests: []string{kit.Get("/", "x-cASE: 1"), kit.Get("/", "x-cASE: 1")}})
			if want := strings.Repeat("HTTP/1.1 200 OK\r\n"+fields+"\r\nhello", 2); !strings.HasPrefix(got, want) {
				r.Errorf("got %q, want it to begin %q", got, want)
			}
		}
	})
}

func TestWriteBufferSizeSetsHowStreamsAreWritten(t *testing.T) {
	onBoth(t, []transport{inMemory}, func(r rig) {
		writes := func(size int) int32 {
			srv := r.host(&fasthttp.Server{WriteBufferSize: size, Handler: func(ctx *fasthttp.RequestCtx) {
				ctx.SetBodyStream(strings.NewReader(text(1200)), -1)
			}})
			ln := &countingListener{InmemoryListener: fasthttputil.NewInmemoryListener()}
			go func() { _ = srv.Serve(ln) }()
			s := &site{rig: r, connect: ln.Dial}
			equal(r, "body", s.dial().Ask(kit.Get("/")).Text, text(1200))
			kit.Check(r, ln.Close())
			return ln.writes.Load()
		}
		if small, large := writes(512), writes(8192); small <= large {
			r.Errorf("a chunk took %d writes through a small buffer, and %d through a large one", small, large)
		}
	})
}

type countingListener struct {
	*fasthttputil.InmemoryListener
	writes atomic.Int32
}

func (l *countingListener) Accept() (net.Conn, error) {
	c, err := l.InmemoryListener.Accept()
	return countingConn{c, &l.writes}, err
}

type countingConn struct {
	net.Conn
	writes *atomic.Int32
}

func (c countingConn) Write(p []byte) (int, error) {
	c.writes.Add(1)
	return c.Conn.Write(p)
}

func TestReduceMemoryUsageKeepsNoBodyBetweenRequests(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		for _, reduce := range []bool{false, true} {
			c := r.serve(&fasthttp.Server{ReduceMemoryUsage: reduce, Handler: func(ctx *fasthttp.RequestCtx) {
				kept := cap(ctx.Response.Body()) > 0
				ctx.Response.SwapBody(fmt.Append(nil, kept)) // a small buffer, whatever the pool has
			}}).dial()
			kept := false
			for range 20 { // a request may be the first of its context
				kept = kept || c.Ask(kit.Get("/")).Text == "true"
			}
			equal(r, "the last reply's buffer is kept", kept, !reduce)
		}
	})
}

func TestStreamRequestBodyCallsTheHandlerBeforeTheBodyEnds(t *testing.T) {
	onBoth(t, allTransports, func(r rig) {
		called, body := make(chan struct{}), text(100_000)
		c := r.serve(&fasthttp.Server{StreamRequestBody: true, MaxRequestBodySize: 10_000, Handler: func(ctx *fasthttp.RequestCtx) {
			close(called)
			_, _ = io.Copy(ctx, ctx.RequestBodyStream())
		}}).dial()
		c.Send(kit.Head("POST", "/", kit.Length(len(body))) + body[:8<<10])
		kit.Receive(r, called)
		equal(r, "whole, though over the limit", c.Ask(body[8<<10:]).Text == body, true)
	})
}

func TestAReplyStreamCanReadTheRequestStream(t *testing.T) {
	onBoth(t, allTransports, func(r rig) {
		c := r.serve(&fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			ctx.SetBodyStream(ctx.RequestBodyStream(), -1)
		}}).dial()
		for range 2 {
			c.Send(kit.Head("POST", "/", kit.Chunked) + "5\r\nping\n\r\n")
			for line := ""; line != "ping\n"; {
				line = c.Line()
			}
			c.Send("0\r\n\r\n")
			equal(r, "the end", c.Line()+c.Line()+c.Line(), "\r\n0\r\n\r\n")
		}
	})
}

func TestCompressHandlerCompressesAStream(t *testing.T) {
	onBoth(t, allTransports, func(r rig) {
		want := text(100_000)
		c := r.handle(fasthttp.CompressHandler(func(ctx *fasthttp.RequestCtx) {
			ctx.SetBodyStreamWriter(func(w *bufio.Writer) { _, _ = w.WriteString(want) })
		})).dial()
		for range 2 {
			plain, err := gzip.NewReader(strings.NewReader(c.Ask(kit.Get("/", "Accept-Encoding: gzip")).Text))
			kit.Check(r, err)
			got, err := io.ReadAll(plain)
			kit.Check(r, err)
			equal(r, "body", digest(got), digest([]byte(want)))
		}
	})
}

func TestDisablePreParseMultipartFormKeepsTheBytes(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		body := "preamble\r\n" + form("file")
		for _, disable := range []bool{false, true} {
			c := r.serve(&fasthttp.Server{Handler: echo, DisablePreParseMultipartForm: disable}).dial()
			equal(r, "the body is as sent", c.Ask(kit.Post("/", body, formType)).Text == body, disable)
		}
	})
}

// It watches the temporary directory, so it runs alone.
func TestALargeFormGoesToFilesThatEndWithTheRequest(t *testing.T) {
	dir := t.TempDir()
	for _, variable := range []string{"TMPDIR", "TMP"} {
		t.Setenv(variable, dir)
	}
	files := func() int {
		entries, _ := os.ReadDir(dir)
		return len(entries)
	}
	content := strings.Repeat(text(1<<10), 17<<10)
	request, want := kit.Post("/", form(content), formType), "1 on disk, "+digest([]byte(content))
	handler := func(ctx *fasthttp.RequestCtx) {
		if file, err := ctx.FormFile("f"); err == nil {
			fmt.Fprint(ctx, files(), " on disk, ", digestFile(file))
		}
	}
	for _, r := range []rig{{t, false, tcp}, {t, true, tcp}} {
		// With streaming and over the limit, it is the handler's call that parses it.
		for _, s := range []*fasthttp.Server{{Handler: handler, MaxRequestBodySize: 32 << 20}, {Handler: handler, StreamRequestBody: true}} {
			c := r.serve(s).dial()
			equal(r, "the file", c.Ask(request).Text, want)
			c.Ask(kit.Get("/"))
			equal(r, "files left", files(), 0)

			c.Send(request[:len(request)-100])
			kit.Eventually(r, "a file", func() bool { return files() == 1 })
			kit.Check(r, c.Close())
			kit.Eventually(r, "the file of an upload cut short to go", func() bool { return files() == 0 })
		}
	}
}
