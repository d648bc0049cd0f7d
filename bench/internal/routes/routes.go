// Package routes is the one handler that both fastserve and fasthttp run.
package routes

import (
	"bytes"
	"fmt"
	"io"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/bench/internal/serve"
	"github.com/fastserve/fastserve/internal/demo"
)

// Server returns a server with default settings that answers the demo routes and four more:
// /backend relays a reply from the backend, /upload counts the body, /download?bytes=N sends N zeros,
// and any path below /items/ is answered as /plaintext is.
func Server(backend string) *fasthttp.Server {
	client := &fasthttp.HostClient{Addr: backend, MaxConns: 1024}
	return &fasthttp.Server{Name: serve.Name, Handler: func(ctx *fasthttp.RequestCtx) {
		switch path := ctx.Path(); {
		case string(path) == "/backend":
			callBackend(ctx, client)
		case string(path) == "/upload":
			upload(ctx)
		case string(path) == "/download":
			download(ctx)
		case bytes.HasPrefix(path, []byte(serve.Items)):
			ctx.SetContentType(serve.PlainText)
			ctx.SetBodyString(serve.Hello)
		default:
			demo.Handler(ctx)
		}
	}}
}

// Fastest turns on the switches that make fasthttp's own server faster.
// Timeouts stay off, as each costs it a clock read and a timer update per request.
func Fastest(s *fasthttp.Server) {
	s.LazyRequestTime = true
	s.DisableHeaderNamesNormalizing = true
}

func callBackend(ctx *fasthttp.RequestCtx, client *fasthttp.HostClient) {
	req, resp := fasthttp.AcquireRequest(), fasthttp.AcquireResponse()
	defer fasthttp.ReleaseRequest(req)
	defer fasthttp.ReleaseResponse(resp)
	req.SetRequestURI("http://backend/plaintext")
	if err := client.Do(req, resp); err != nil {
		ctx.Error(err.Error(), fasthttp.StatusBadGateway)
		return
	}
	ctx.SetBody(resp.Body())
}

func upload(ctx *fasthttp.RequestCtx) {
	body := ctx.RequestBodyStream()
	if body == nil {
		fmt.Fprint(ctx, len(ctx.Request.Body()))
		return
	}
	// The wrapper hides Discard's ReadFrom, which would read 8 KiB at a time.
	n, err := io.Copy(struct{ io.Writer }{io.Discard}, body)
	if err != nil {
		ctx.Error(err.Error(), fasthttp.StatusBadRequest)
		return
	}
	fmt.Fprint(ctx, n)
}

func download(ctx *fasthttp.RequestCtx) {
	n := ctx.QueryArgs().GetUintOrZero("bytes")
	ctx.SetBodyStream(io.LimitReader(zeros{}, int64(n)), n)
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}
