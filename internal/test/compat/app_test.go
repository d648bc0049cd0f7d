package compat

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"mime/multipart"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/kit"
)

// text returns n bytes, up to 1 MiB, in which a misplaced piece would show.
func text(n int) string { return offsets[:n] }

var offsets = func() string {
	var b []byte
	for len(b) < 1<<20 {
		b = append(strconv.AppendInt(b, int64(len(b)), 10), ',')
	}
	return string(b)
}()

// newApp returns the handler of the differential tests. The first segment of the
// path picks the kind of reply, and the argument n is its size or status.
func newApp(t *testing.T) fasthttp.RequestHandler {
	root, stop := t.TempDir(), make(chan struct{})
	t.Cleanup(func() { close(stop) })
	for name, size := range map[string]int{"small.txt": 700, "large.txt": 200_000} {
		if err := os.WriteFile(filepath.Join(root, name), []byte(text(size)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	files := (&fasthttp.FS{
		Root: root, AcceptByteRange: true, CleanStop: stop, PathRewrite: fasthttp.NewPathSlashesStripper(1),
	}).NewRequestHandler()

	return func(ctx *fasthttp.RequestCtx) {
		kind, _, _ := strings.Cut(strings.TrimPrefix(string(ctx.Path()), "/"), "/")
		if route := routes[kind]; route != nil {
			route(ctx, ctx.QueryArgs().GetUintOrZero("n"))
		} else if kind == "files" {
			files(ctx)
		} else {
			dump(ctx)
		}
	}
}

var routes = map[string]func(ctx *fasthttp.RequestCtx, n int){
	"empty": func(*fasthttp.RequestCtx, int) {},
	"bytes": func(ctx *fasthttp.RequestCtx, n int) { ctx.SetBodyString(text(n)) },
	"raw":   func(ctx *fasthttp.RequestCtx, n int) { ctx.Response.SetBodyRaw([]byte(text(n))) },
	"status": func(ctx *fasthttp.RequestCtx, n int) {
		ctx.SetStatusCode(n)
		ctx.SetBodyString("a body, whatever the status")
	},
	"bare":     func(ctx *fasthttp.RequestCtx, n int) { ctx.SetStatusCode(n) },
	"error":    func(ctx *fasthttp.RequestCtx, n int) { ctx.Error(text(n), fasthttp.StatusTeapot) },
	"missing":  func(ctx *fasthttp.RequestCtx, _ int) { ctx.NotFound() },
	"same":     func(ctx *fasthttp.RequestCtx, _ int) { ctx.NotModified() },
	"redirect": func(ctx *fasthttp.RequestCtx, _ int) { ctx.Redirect("../elsewhere?a=b", fasthttp.StatusFound) },
	"declared": func(ctx *fasthttp.RequestCtx, n int) { ctx.Response.Header.SetContentLength(n) },
	"skipped": func(ctx *fasthttp.RequestCtx, _ int) {
		ctx.Response.SkipBody = true
		ctx.Response.Header.SetContentLength(0)
	},
	"close": func(ctx *fasthttp.RequestCtx, _ int) { ctx.SetConnectionClose() },
	"fields": func(ctx *fasthttp.RequestCtx, n int) {
		h, cookie := &ctx.Response.Header, new(fasthttp.Cookie)
		cookie.SetKey("session")
		cookie.SetValue("1")
		h.SetCookie(cookie)
		h.Add("x-twice", "1")
		h.Set("X-Long", text(n))
		h.Add("x-twice", "2")
		h.Set("Connection", "x-twice")
		h.SetServer("mine")
		h.SetContentType("application/json")
		h.SetStatusMessage([]byte("Fine"))
	},
	"rewrite": func(ctx *fasthttp.RequestCtx, _ int) { // the reply is still to the request as sent
		ctx.Request.Header.SetMethod(fasthttp.MethodPut)
		ctx.Request.Header.SetProtocol("HTTP/1.0")
		ctx.Request.Header.SetConnectionClose()
		ctx.Request.SetBodyString("replaced")
		dump(ctx)
	},
	"reset": func(ctx *fasthttp.RequestCtx, _ int) {
		ctx.Request.Reset()
		ctx.Response.Reset()
		hello(ctx)
	},
	"sized": func(ctx *fasthttp.RequestCtx, n int) { ctx.SetBodyStream(strings.NewReader(text(n)), n) },
	"limited": func(ctx *fasthttp.RequestCtx, n int) {
		ctx.SetBodyStream(io.LimitReader(strings.NewReader(text(n+9)), int64(n)), -1)
	},
	"stream": func(ctx *fasthttp.RequestCtx, n int) {
		ctx.Response.ImmediateHeaderFlush = n%2 == 0
		ctx.SetBodyStream(iotest.HalfReader(strings.NewReader(text(n))), -1)
	},
	"broken": func(ctx *fasthttp.RequestCtx, n int) {
		ctx.SetBodyStream(io.MultiReader(strings.NewReader(text(n)), iotest.ErrReader(io.ErrNoProgress)), -1)
	},
	"read": func(ctx *fasthttp.RequestCtx, _ int) {
		if ctx.Request.IsBodyStream() {
			n, err := io.Copy(io.Discard, ctx.RequestBodyStream())
			fmt.Fprint(ctx, n, errors.Is(err, fasthttp.ErrBadTrailer))
		}
	},
	"writer": func(ctx *fasthttp.RequestCtx, n int) { // in one piece, or the chunks would depend on timing
		ctx.SetBodyStreamWriter(func(w *bufio.Writer) { _, _ = w.WriteString(text(n % 1000)) })
	},
	"trailer": func(ctx *fasthttp.RequestCtx, n int) {
		addTrailer(ctx)
		ctx.SetBodyString(text(n))
	},
	"streamtrailer": func(ctx *fasthttp.RequestCtx, n int) {
		addTrailer(ctx)
		ctx.SetBodyStream(bytes.NewReader([]byte(text(n))), -1)
	},
	"compress": func(ctx *fasthttp.RequestCtx, n int) {
		page := func(ctx *fasthttp.RequestCtx) { ctx.SuccessString("text/html", text(n)) }
		fasthttp.CompressHandlerBrotliLevel(page, fasthttp.CompressBrotliBestSpeed, fasthttp.CompressBestSpeed)(ctx)
	},
	"hints": func(ctx *fasthttp.RequestCtx, _ int) {
		ctx.Response.Header.Add("Link", "</a.css>; rel=preload")
		fmt.Fprint(ctx, ctx.EarlyHints())
	},
	"intime": func(ctx *fasthttp.RequestCtx, _ int) { fasthttp.TimeoutHandler(dump, kit.Patience, "too slow")(ctx) },
	"timeout": func(ctx *fasthttp.RequestCtx, _ int) {
		hello(ctx)
		ctx.TimeoutErrorWithCode("too slow", fasthttp.StatusGatewayTimeout)
	},
	"deadline": func(ctx *fasthttp.RequestCtx, _ int) {
		later := time.Now().Add(kit.Patience)
		fmt.Fprint(ctx, ctx.SetReadDeadline(later), ctx.SetWriteDeadline(later))
	},
	"hijack": func(ctx *fasthttp.RequestCtx, n int) {
		ctx.SetStatusCode(fasthttp.StatusSwitchingProtocols)
		ctx.Hijack(func(c net.Conn) { _, _ = io.CopyN(c, c, int64(n)) })
	},
	"silent": func(ctx *fasthttp.RequestCtx, n int) {
		ctx.HijackSetNoResponse(true)
		ctx.Hijack(func(c net.Conn) { _, _ = io.CopyN(c, c, int64(n)) })
	},
}

func addTrailer(ctx *fasthttp.RequestCtx) {
	_ = ctx.Response.Header.AddTrailer("X-Sum")
	ctx.Response.Header.Set("X-Sum", "42")
}

// dump replies with all that a handler can learn of the request.
func dump(ctx *fasthttp.RequestCtx) {
	req, h := &ctx.Request, &ctx.Request.Header
	fmt.Fprintf(ctx, "request %d, TLS %t, stream %t, close %t, 1.1 %t, length %d\n", ctx.ConnRequestNum(),
		ctx.IsTLS(), req.IsBodyStream(), h.ConnectionClose(), h.IsHTTP11(), h.ContentLength())
	fmt.Fprintf(ctx, "%s %s %s\nURI %s, host %s, path %s, query %s\nraw %q\n", h.Method(), h.RequestURI(), h.Protocol(),
		ctx.URI(), ctx.Host(), ctx.Path(), ctx.QueryArgs(), h.RawHeaders())
	fmt.Fprintf(ctx, "left by the last request: %v\n", ctx.UserValue("seen"))
	ctx.SetUserValue("seen", true)
	if len(h.MultipartFormBoundary()) > 0 {
		dumpForm(ctx)
	} else {
		fmt.Fprintf(ctx, "body %s, value %.20q\n", digest(req.Body()), ctx.FormValue("a"))
	}
	for key, value := range h.Cookies() {
		fmt.Fprintf(ctx, "cookie %s=%s\n", key, value)
	}
	fmt.Fprintf(ctx, "trailers %q\nhead %q\n", h.PeekTrailerKeys(), h.Header())
}

func dumpForm(ctx *fasthttp.RequestCtx) {
	form, err := ctx.MultipartForm()
	if err != nil {
		fmt.Fprintln(ctx, "no form:", err)
		return
	}
	fmt.Fprintln(ctx, "values", form.Value)
	for _, name := range slices.Sorted(maps.Keys(form.File)) {
		for _, file := range form.File[name] {
			fmt.Fprintln(ctx, "file", name, file.Filename, digestFile(file))
		}
	}
}

func digest(b []byte) string { return fmt.Sprintf("%d bytes, %08x", len(b), crc32.ChecksumIEEE(b)) }

func digestFile(header *multipart.FileHeader) string {
	file, err := header.Open()
	if err != nil {
		return err.Error()
	}
	defer file.Close()
	content, err := io.ReadAll(file)
	if err != nil {
		return err.Error()
	}
	return digest(content)
}

const formType = "Content-Type: multipart/form-data; boundary=edge"

// form returns a multipart body with the value a and the file f.
func form(content string) string {
	return "--edge\r\nContent-Disposition: form-data; name=\"a\"\r\n\r\nin the form\r\n" +
		"--edge\r\nContent-Disposition: form-data; name=\"f\"; filename=\"f.txt\"\r\n\r\n" + content + "\r\n--edge--\r\n"
}
