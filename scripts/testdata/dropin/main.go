// Command dropin serves by way of the engine's function that its first argument names,
// and replies with whose server is running. The second is a directory for its files.
package main

import (
	"bytes"
	"errors"
	"fmt"
	"log"
	"net"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

func handler(ctx *fasthttp.RequestCtx) {
	if bytes.Contains(debug.Stack(), []byte("fasthttp.(*Server).serveConn")) {
		fmt.Fprintln(ctx, "fasthttp")
	} else {
		fmt.Fprintln(ctx, "the engine")
	}
}

// An app has the methods by which the engine drives Fiber, which this module cannot import.
type app struct{ server fasthttp.Server }

func (a *app) Server() *fasthttp.Server       { return &a.server }
func (a *app) Listener(ln net.Listener) error { return a.server.Serve(ln) }

func main() {
	function, dir := os.Args[1], os.Args[2]
	cert, key := filepath.Join(dir, "cert"), filepath.Join(dir, "key")
	check(errors.Join(os.WriteFile(cert, testcert.Cert, 0o600), os.WriteFile(key, testcert.Key, 0o600)))
	ln, err := net.Listen("tcp", "127.0.0.1:0") // to find a free port
	check(err)
	check(ln.Close())
	addr, scheme := ln.Addr().String(), "http"
	if strings.Contains(function, "TLS") {
		scheme = "https"
	}
	fmt.Printf("msg=listening address=%s://%s\nmsg=started\n", scheme, addr)

	switch function {
	case "ListenAndServe":
		check(engine.ListenAndServe(addr, handler))
	case "ListenAndServeUNIX":
		check(engine.ListenAndServeUNIX(filepath.Join(dir, "socket"), 0o600, handler))
	case "ListenAndServeTLS":
		check(engine.ListenAndServeTLS(addr, cert, key, handler))
	case "ListenAndServeTLSEmbed":
		check(engine.ListenAndServeTLSEmbed(addr, testcert.Cert, testcert.Key, handler))
	case "Fiber":
		check(engine.Fiber(&app{fasthttp.Server{Handler: handler}}).Listen(addr))
	case "New":
		_, err := engine.New(&fasthttp.Server{Handler: handler})
		check(err)
		second, err := engine.New(&fasthttp.Server{Handler: handler})
		check(err)
		check(second.ListenAndServe(addr))
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
