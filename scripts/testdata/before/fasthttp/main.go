// This is a program that has not moved to fastserve yet. It replies with its handler's stack,
// which shows whose server is running.
package main

import (
	"log"
	"os"
	"runtime/debug"

	"github.com/valyala/fasthttp"
)

func handler(ctx *fasthttp.RequestCtx) { ctx.Write(debug.Stack()) }

func main() {
	addr := os.Getenv("ADDR")
	log.Fatal(fasthttp.ListenAndServe(addr, handler))
}
