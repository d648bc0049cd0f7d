package listeners

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

func TestMain(m *testing.M) { kit.Main(m) }

func hello(ctx *fasthttp.RequestCtx) { ctx.WriteString("hello") }

func addresses(ctx *fasthttp.RequestCtx) { fmt.Fprint(ctx, ctx.RemoteAddr(), " ", ctx.LocalAddr()) }

func serverTLS(protocols ...string) *tls.Config {
	cert, err := tls.X509KeyPair(testcert.Cert, testcert.Key)
	if err != nil {
		panic(err)
	}
	return &tls.Config{Certificates: []tls.Certificate{cert}, NextProtos: protocols}
}

// A kind is a way that a program may wrap its TCP listener before it calls Serve.
type kind struct {
	name        string
	tls, hidden bool
	wrap        func(net.Listener) net.Listener
}

func own(ln net.Listener) net.Listener { return struct{ net.Listener }{ln} }

func secure(ln net.Listener) net.Listener { return tls.NewListener(ln, serverTLS("h2", "http/1.1")) }

var (
	plain      = kind{name: "plain", wrap: func(ln net.Listener) net.Listener { return ln }}
	adopted    = kind{name: "own", wrap: own}
	plainTLS   = kind{name: "tls", tls: true, wrap: secure}
	adoptedTLS = kind{name: "own(tls)", tls: true, wrap: func(ln net.Listener) net.Listener { return own(secure(ln)) }}
	kinds      = []kind{
		plain, adopted, plainTLS, adoptedTLS,
		{name: "hidden", hidden: true, wrap: kit.Hide},
		{name: "tls(hidden)", tls: true, hidden: true, wrap: func(ln net.Listener) net.Listener { return secure(kit.Hide(ln)) }},
	}
)

func (k kind) start(t *testing.T, base *fasthttp.Server, options ...engine.Option) *kit.Server {
	s := kit.NewServer(t, base, options...)
	s.Endpoint = s.OpenWith(kit.Transport{TLS: k.tls}, func(ln net.Listener) error { return s.Serve(k.wrap(ln)) })
	return s
}

func across(t *testing.T, kinds []kind, test func(*testing.T, kind)) {
	t.Parallel()
	for _, k := range kinds {
		t.Run(k.name, func(t *testing.T) {
			t.Parallel()
			test(t, k)
		})
	}
}

// serve serves a listener that the test has made.
func serve(t *testing.T, ln net.Listener, base *fasthttp.Server, options ...engine.Option) *kit.Server {
	s := kit.NewServer(t, base, options...)
	s.Endpoint = kit.Endpoint{T: t, Addr: ln.Addr().String()}
	s.Served = kit.Async(func() error { return s.Serve(ln) })
	return s
}

func listenUnix(t *testing.T) net.Listener {
	dir, err := os.MkdirTemp("", "") // the test's name would make the path too long
	kit.Check(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	ln, err := net.Listen("unix", filepath.Join(dir, "s"))
	kit.Check(t, err)
	return ln
}

func dialUnix(t *testing.T, ln net.Listener) *kit.Client {
	nc, err := net.Dial("unix", ln.Addr().String())
	kit.Check(t, err)
	t.Cleanup(func() { nc.Close() })
	return kit.NewClient(t, nc)
}
