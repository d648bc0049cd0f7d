//go:build linux

package faults

import (
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

// A trap is user code that unwinds the first time it is called.
type trap struct {
	unwind func()
	sprung atomic.Bool
}

func (p *trap) spring() {
	if !p.sprung.Swap(true) {
		p.unwind()
	}
}

func (p *trap) Close() error                { p.spring(); return nil }
func (p *trap) Read([]byte) (int, error)    { p.spring(); return 0, io.EOF }
func (p *trap) Write(b []byte) (int, error) { p.spring(); return len(b), nil }

func panicking() *trap { return &trap{unwind: func() { panic("user code broke") }} }
func exiting() *trap   { return &trap{unwind: runtime.Goexit} }

// A site is a place where the engine calls user code.
type site struct {
	name    string
	hook    func(*fasthttp.Server, *trap)
	handler func(*fasthttp.RequestCtx, *trap) // runs for /trap
	request string                            // by default, a GET of /trap
	status  int                               // that the client is sure to get, if any
	http1   bool                              // HTTP/2 has no such place
}

func inState(state fasthttp.ConnState) func(*fasthttp.Server, *trap) {
	return func(s *fasthttp.Server, p *trap) {
		s.ConnState = func(_ net.Conn, to fasthttp.ConnState) {
			if to == state {
				p.spring()
			}
		}
	}
}

type readCloser struct {
	io.Reader
	io.Closer
}

var expecting = kit.Declare("/trap", 1, kit.Expect)

var sites = []site{
	{name: "HeaderReceived", status: 500, hook: func(s *fasthttp.Server, p *trap) {
		s.HeaderReceived = func(*fasthttp.RequestHeader) (c fasthttp.RequestConfig) { p.spring(); return c }
	}},
	{name: "ContinueHandler", status: 500, request: expecting, hook: func(s *fasthttp.Server, p *trap) {
		s.ContinueHandler = func(*fasthttp.RequestHeader) bool { p.spring(); return true }
	}},
	{name: "ExpectHandler", status: 500, request: expecting, hook: func(s *fasthttp.Server, p *trap) {
		s.ExpectHandler = func(*fasthttp.RequestCtx) int { p.spring(); return http.StatusContinue }
	}},
	{name: "ErrorHandler for a body", status: 500, request: kit.Declare("/trap", 1<<30), hook: func(s *fasthttp.Server, p *trap) {
		s.ErrorHandler = func(*fasthttp.RequestCtx, error) { p.spring() }
	}},
	{name: "ErrorHandler", http1: true, status: 500, request: "nonsense\r\n\r\n", hook: func(s *fasthttp.Server, p *trap) {
		s.ErrorHandler = func(*fasthttp.RequestCtx, error) { p.spring() }
	}},
	{name: "ConnState new", hook: inState(fasthttp.StateNew)},
	{name: "ConnState active", hook: inState(fasthttp.StateActive)},
	{name: "ConnState idle", status: 200, hook: inState(fasthttp.StateIdle)},
	{name: "ConnState hijacked", http1: true, status: 200, request: kit.Get("/hijack"), hook: inState(fasthttp.StateHijacked)},
	{name: "ConnState closed", status: 200, hook: inState(fasthttp.StateClosed)},
	{name: "hijack handler", http1: true, status: 200, handler: func(ctx *fasthttp.RequestCtx, p *trap) {
		ctx.Hijack(func(net.Conn) { p.spring() })
	}},
	{name: "Close of a user value", status: 200, handler: func(ctx *fasthttp.RequestCtx, p *trap) { ctx.SetUserValue("v", p) }},
	{name: "Close of a user value at the last reply", status: 200, handler: func(ctx *fasthttp.RequestCtx, p *trap) {
		ctx.SetUserValue("v", p)
		ctx.SetConnectionClose()
	}},
	{name: "Close of a user value after a hijack", http1: true, status: 200, handler: func(ctx *fasthttp.RequestCtx, p *trap) {
		ctx.SetUserValue("v", p)
		ctx.Hijack(func(net.Conn) {})
	}},
	{name: "Close of a user value after a panic", handler: func(ctx *fasthttp.RequestCtx, p *trap) {
		ctx.SetUserValue("v", p)
		panic("the handler broke first")
	}},
	{name: "Read of a reply stream", handler: func(ctx *fasthttp.RequestCtx, p *trap) { ctx.SetBodyStream(p, -1) }},
	{name: "Close of a reply stream", handler: func(ctx *fasthttp.RequestCtx, p *trap) {
		ctx.SetBodyStream(readCloser{strings.NewReader("body"), p}, 4)
	}},
}

func (at site) run(t *testing.T, tr kit.Transport, p *trap) {
	if !at.http1 || !tr.HTTP2 {
		t.Run(at.name, func(t *testing.T) { at.test(t, tr, p) })
	}
}

func (at site) test(t *testing.T, tr kit.Transport, p *trap) {
	app := newRoutes()
	base := &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
		if app.handle(ctx); at.handler != nil && string(ctx.Path()) == "/trap" {
			at.handler(ctx, p)
		}
	}}
	if at.hook != nil {
		at.hook(base, p)
	}
	if at.request == "" {
		at.request = kit.Get("/trap")
	}
	s := start(t, tr, base)
	c := s.Dial()
	if err := c.TrySend(at.request); at.status != 0 {
		kit.Check(t, err)
		c.Want(at.status)
	}
	c.HalfClose()
	c.Rest()
	kit.Eventually(t, "the code is called", p.sprung.Load)
	s.awaitEmpty()
	probe(s.Endpoint)
	kit.Eventually(t, "it is logged", func() bool { return s.Log.String() != "" })
}

func TestPanicInAnyUserCodeHarmsOnlyItsConnection(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		for _, at := range sites {
			at.run(t, tr, panicking())
		}
	})
}

func TestGoexitInAnyUserCodeHarmsOnlyItsConnection(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		for _, at := range sites {
			if at.name != "ConnState new" { // which runs on the goroutine that called Serve, and would end it
				at.run(t, tr, exiting())
			}
		}
	})
}

func TestPanicInWeightGives500(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		s, p := start(t, tr, &fasthttp.Server{}), panicking()
		kit.Check(t, s.gate.Reconfigure(admission.Config{MaxRequests: 1, Weight: func(*fasthttp.RequestCtx) int { p.spring(); return 1 }}))
		s.Dial().Send(kit.Get("/say")).WantFailure(http.StatusInternalServerError)
		probe(s.Endpoint)
	})
}

func TestPanicInTheLoggerOfAPanicLeaksNothing(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithLogger(slog.New(slog.NewTextHandler(panicking(), nil))))
		s.Dial().Send(kit.Get("/panic")).HalfClose().Rest()
		s.awaitEmpty()
		probe(s.Endpoint)
	})
}

func TestPanicInGetCertificateFailsOnlyItsHandshake(t *testing.T) {
	t.Parallel()
	cert, err := tls.X509KeyPair(testcert.Cert, testcert.Key)
	kit.Check(t, err)
	for name, serve := range map[string]func(*server, net.Listener, *tls.Config) error{
		"ServeTLS":        func(s *server, ln net.Listener, _ *tls.Config) error { return s.ServeTLS(ln, "", "") },
		"tls.NewListener": func(s *server, ln net.Listener, c *tls.Config) error { return s.Serve(tls.NewListener(ln, c)) },
	} {
		t.Run(name, func(t *testing.T) {
			p := panicking()
			config := &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { p.spring(); return &cert, nil }}
			s := newServer(t, &fasthttp.Server{TLSConfig: config})
			s.Endpoint = s.OpenWith(kit.PolledTLS, func(ln net.Listener) error { return serve(s, ln, config) })
			if s.Dial().TrySend(kit.Get("/say")) == nil {
				t.Error("the handshake succeeded")
			}
			s.AwaitMetric(kit.Panics, 1)
			probe(s.Endpoint)
		})
	}
}

// An HTTP/1.0 reply of unknown length ends with the connection, so only a reset
// can tell the client that it has not got all of it.
func TestBrokenStreamNeverLooksWhole(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		for _, version := range []string{"1.0", "1.1"} {
			for name, broken := range map[string]io.Reader{
				"panic": panicking(), "Goexit": exiting(), "error": iotest.ErrReader(io.ErrNoProgress),
			} {
				s := start(t, tr, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
					ctx.SetBodyStream(io.MultiReader(strings.NewReader("a part"), broken), -1)
				}})
				if r, err := s.Dial().Send("GET / HTTP/" + version + "\r\nHost: example.com\r\n\r\n").TryReply(); err == nil || kit.IsTimeout(err) {
					t.Errorf("HTTP/%s, %s: got %q and %v, want a failure", version, name, r.Text, err)
				}
			}
		}
	})
}
