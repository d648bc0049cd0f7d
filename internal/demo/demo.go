// Package demo holds the routes that fastserve answers when it is given no
// content of its own. They are ordinary fasthttp handlers, so the benchmarks
// run the very same code on fasthttp's server.
package demo

import (
	_ "embed"
	"encoding/json"

	"github.com/valyala/fasthttp"
)

const (
	greeting  = "Hello, World!"
	plainText = "text/plain; charset=utf-8"
)

//go:embed index.html
var indexPage []byte

// Handler answers the demo routes, and any other path with a 404.
func Handler(ctx *fasthttp.RequestCtx) {
	switch string(ctx.Path()) {
	case "/plaintext":
		ctx.SetContentType(plainText)
		ctx.SetBodyString(greeting)
	case "/json":
		encodeGreeting(ctx)
	case "/echo":
		echo(ctx)
	case "/sleep":
		sleep(ctx)
	case "/cpu":
		burnCPU(ctx)
	case "/stream":
		stream(ctx)
	case "/":
		ctx.SetContentType("text/html; charset=utf-8")
		ctx.SetBody(indexPage)
	default:
		ctx.Error("Not found. The page at / lists the routes.\n", fasthttp.StatusNotFound)
	}
}

func encodeGreeting(ctx *fasthttp.RequestCtx) {
	body, err := json.Marshal(struct {
		Message string `json:"message"`
	}{greeting})
	if err != nil {
		ctx.Error(err.Error(), fasthttp.StatusInternalServerError)
		return
	}
	ctx.SetContentType("application/json")
	ctx.SetBody(body)
}

// echo never repeats the request's content type: a form on another site could
// then have a browser run its markup as a page of this one.
func echo(ctx *fasthttp.RequestCtx) {
	ctx.SetContentType("application/octet-stream")
	ctx.SetBody(ctx.Request.Body())
}
