//go:build linux

package faults

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/valyala/fasthttp"
)

// routes is the application that most tests serve.
type routes struct {
	calls    atomic.Int64
	released chan struct{}
	release  func() // lets every request for /hold go on, now and later
}

func newRoutes() *routes {
	r := &routes{released: make(chan struct{})}
	r.release = sync.OnceFunc(func() { close(r.released) })
	return r
}

func (r *routes) handle(ctx *fasthttp.RequestCtx) {
	r.calls.Add(1)
	query := string(ctx.URI().QueryString())
	size, _ := strconv.Atoi(query)
	path, held := strings.CutPrefix(string(ctx.Path()), "/hold")
	if held {
		<-r.released
	}
	switch path {
	case "/echo":
		_, _ = io.Copy(ctx, bodyOf(ctx))
	case "/count":
		n, err := io.Copy(io.Discard, bodyOf(ctx))
		if ctx.SetBodyString(strconv.FormatInt(n, 10)); err != nil {
			ctx.SetStatusCode(fasthttp.StatusBadRequest)
		}
	case "/bytes":
		ctx.SetBodyString(filler(size))
	case "/stream":
		ctx.SetBodyStreamWriter(func(w *bufio.Writer) { _, _ = w.WriteString(filler(size)) })
	case "/hijack":
		ctx.Hijack(func(c net.Conn) { _, _ = io.Copy(c, c) })
	case "/panic":
		panic("the handler broke")
	case "/goexit":
		runtime.Goexit()
	default:
		ctx.SetBodyString(query)
	}
}

func bodyOf(ctx *fasthttp.RequestCtx) io.Reader {
	if stream := ctx.RequestBodyStream(); stream != nil {
		return stream
	}
	return bytes.NewReader(ctx.PostBody())
}

func sized(path string, n int) string { return path + "?" + strconv.Itoa(n) }
