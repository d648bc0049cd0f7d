// Hello answers every request with a greeting.
package main

import (
	"cmp"
	"log"
	"os"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
)

func main() {
	addr := cmp.Or(os.Getenv("ADDR"), "127.0.0.1:8080")
	log.Fatal(engine.ListenAndServe(addr, func(ctx *fasthttp.RequestCtx) {
		ctx.WriteString("Hello, World!\n")
	}))
}
