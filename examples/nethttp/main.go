// Nethttp serves a net/http router through fasthttp's adaptor, with one route rewritten for
// fasthttp. The README in the directory above lists what the adaptor cannot do.
//
//	curl -X PUT 127.0.0.1:8080/values/colour -d green
//	curl 127.0.0.1:8080/values/colour
//	curl 127.0.0.1:8080/countdown
//	curl 127.0.0.1:8080/ping
package main

import (
	"cmp"
	"log"
	"os"

	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/fasthttpadaptor"

	"github.com/fastserve/fastserve/engine"
)

func main() {
	adapted := fasthttpadaptor.NewFastHTTPHandler(newRouter())

	// The adaptor costs a goroutine and several allocations for each request.
	// Move the busiest routes out of it first.
	handler := func(ctx *fasthttp.RequestCtx) {
		switch string(ctx.Path()) {
		case "/ping":
			ctx.WriteString("pong\n")
		default:
			adapted(ctx)
		}
	}

	srv, err := engine.New(
		// The adaptor holds each body in memory, so this limit takes the place of http.MaxBytesReader.
		&fasthttp.Server{Handler: handler, MaxRequestBodySize: 64 << 10},
		// net/http handlers expect r.Context() to end when the client leaves.
		engine.WithCancelOnDisconnect(),
	)
	if err != nil {
		log.Fatal(err)
	}
	addr := cmp.Or(os.Getenv("ADDR"), "127.0.0.1:8080")
	log.Printf("serving http://%s", addr)
	log.Fatal(srv.ListenAndServe(addr))
}
