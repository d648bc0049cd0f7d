package engine_test

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

// Each has the type of its twin, or this would not compile.
var _ = [...]any{
	twins(fasthttp.Serve, engine.Serve), twins(fasthttp.ServeTLS, engine.ServeTLS), twins(fasthttp.ServeTLSEmbed, engine.ServeTLSEmbed),
	twins(fasthttp.ListenAndServe, engine.ListenAndServe), twins(fasthttp.ListenAndServeUNIX, engine.ListenAndServeUNIX),
	twins(fasthttp.ListenAndServeTLS, engine.ListenAndServeTLS), twins(fasthttp.ListenAndServeTLSEmbed, engine.ListenAndServeTLSEmbed),
}

func twins[F any](theirs, _ F) F { return theirs }

// Those that open their own listener never return, so scripts/altered-fasthttp runs them in a process.
func TestThePackageLevelFunctionsServeWithTheEngine(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	cert, key := filepath.Join(dir, "cert"), filepath.Join(dir, "key")
	kit.Check(t, errors.Join(os.WriteFile(cert, testcert.Cert, 0o600), os.WriteFile(key, testcert.Key, 0o600)))
	h := func(ctx *fasthttp.RequestCtx) { ctx.Write(ctx.URI().Scheme()) }
	for name, serve := range map[string]func(net.Listener) error{
		"Serve":         func(ln net.Listener) error { return engine.Serve(ln, h) },
		"ServeTLS":      func(ln net.Listener) error { return engine.ServeTLS(ln, cert, key, h) },
		"ServeTLSEmbed": func(ln net.Listener) error { return engine.ServeTLSEmbed(ln, testcert.Cert, testcert.Key, h) },
	} {
		t.Run(name, func(t *testing.T) {
			ln, err := kit.Listen()
			kit.Check(t, err)
			served := kit.Async(func() error { return serve(ln) })
			at, scheme := kit.Endpoint{T: t, Transport: kit.PolledTLS, Addr: ln.Addr().String()}, "https"
			if name == "Serve" {
				at, scheme = at.Plain(), "http"
			}
			c := at.Dial()
			c.Send(kit.Get("/")).Want(200, scheme)
			c.Send("GET / HTTP/3.0\r\nHost: h\r\n\r\n").WantLast(505) // which fasthttp would serve
			c.Reset()
			kit.Check(t, errors.Join(ln.Close(), kit.Receive(t, served)))
		})
	}
}
