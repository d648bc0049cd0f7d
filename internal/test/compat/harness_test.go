package compat

import (
	"context"
	"crypto/tls"
	"flag"
	"io"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/fasthttputil"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

// brief is a timeout that a test waits out.
const brief = 100 * time.Millisecond

func TestMain(m *testing.M) {
	// The tests mostly wait out timeouts, so more can overlap than there are cores.
	if err := flag.Set("test.parallel", "8"); err != nil {
		panic(err)
	}
	m.Run()
}

// A transport is a kind of listener, and the way that it is served.
type transport string

const (
	tcp        transport = "tcp"         // a *net.TCPListener, which the engine polls
	wrapped    transport = "wrapped"     // one that hides its sockets
	serveTLS   transport = "tls"         // ServeTLSEmbed on a *net.TCPListener
	wrappedTLS transport = "wrapped-tls" // tls.NewListener on such a one
	inMemory   transport = "memory"      // fasthttputil.InmemoryListener
)

var (
	cleartext     = []transport{tcp, wrapped}
	encrypted     = []transport{serveTLS, wrappedTLS}
	sockets       = []transport{tcp, wrapped, serveTLS, wrappedTLS}
	allTransports = []transport{tcp, wrapped, serveTLS, wrappedTLS, inMemory}
)

// A rig is one of the two servers on one transport, in one test.
type rig struct {
	*testing.T
	onEngine  bool
	transport transport
}

// onBoth runs test on fasthttp and on the engine, over each transport. They run all
// at once, whatever -parallel says, for they spend their time waiting.
//
// Only a test that waits for the clock calls t.Parallel. Those then overlap one another,
// and never a test that computes, which could keep them waiting past their timeouts.
func onBoth(t *testing.T, transports []transport, test func(rig)) {
	var wg sync.WaitGroup
	for _, tr := range transports {
		for name, onEngine := range map[string]bool{"fasthttp": false, "engine": true} {
			wg.Go(func() { t.Run(name+"/"+string(tr), func(t *testing.T) { test(rig{t, onEngine, tr}) }) })
		}
	}
	wg.Wait()
}

// either returns what is expected of the rig's server, where the two differ.
func either[T any](r rig, ofFasthttp, ofEngine T) T {
	if r.onEngine {
		return ofEngine
	}
	return ofFasthttp
}

// server is the methods that the two have in common.
type server interface {
	Serve(net.Listener) error
	ServeTLSEmbed(ln net.Listener, cert, key []byte) error
	ListenAndServe(addr string) error
	ShutdownWithContext(context.Context) error
	GetOpenConnectionsCount() int32
	GetCurrentConcurrency() uint32
	GetRejectedConnectionsCount() uint32
}

// A site is a running server.
type site struct {
	server
	rig       rig
	connect   func() (net.Conn, error)
	clientTLS *tls.Config
	stopped   chan struct{} // closed when Serve has returned
}

// host returns s, or the engine in its place.
func (r rig) host(s *fasthttp.Server, options ...engine.Option) server {
	if s.Logger == nil {
		s.Logger = new(kit.Log)
	}
	if !r.onEngine {
		return s
	}
	srv, err := engine.New(s, options...)
	kit.Check(r, err)
	return srv
}

// serve runs s until the test ends. Only the engine is given the options.
func (r rig) serve(s *fasthttp.Server, options ...engine.Option) *site {
	return r.start(r.host(s, options...), s.TLSConfig)
}

func (r rig) start(srv server, config *tls.Config) *site {
	st := &site{server: srv, rig: r, clientTLS: kit.Trust(), stopped: make(chan struct{})}
	ln := st.listen(config)
	var err error
	go func() {
		defer close(st.stopped)
		if r.transport == serveTLS {
			err = st.ServeTLSEmbed(ln, testcert.Cert, testcert.Key)
		} else {
			err = st.Serve(ln)
		}
	}()
	r.Cleanup(func() {
		_ = ln.Close()
		kit.Receive(r, st.stopped)
		kit.Check(r, err)
		if r.onEngine {
			kit.Check(r, st.shutDown())
		}
	})
	return st
}

func (r rig) handle(h fasthttp.RequestHandler) *site { return r.serve(&fasthttp.Server{Handler: h}) }

func (s *site) listen(config *tls.Config) net.Listener {
	r := s.rig
	if r.transport == inMemory {
		ln := fasthttputil.NewInmemoryListener()
		s.connect = ln.Dial
		return ln
	}
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	kit.Check(r, err)
	addr := ln.Addr().String()
	s.connect = func() (net.Conn, error) { return net.Dial("tcp", addr) }
	if !r.onEngine {
		ln = lingeringListener{ln}
	}
	switch r.transport {
	case wrapped:
		return kit.Hide(ln)
	case wrappedTLS:
		if config = config.Clone(); config == nil {
			config = new(tls.Config)
		}
		cert, err := tls.X509KeyPair(testcert.Cert, testcert.Key)
		kit.Check(r, err)
		config.Certificates = []tls.Certificate{cert}
		return tls.NewListener(kit.Hide(ln), config)
	}
	return ln
}

func (s *site) dial() *kit.Client {
	nc, err := s.connect()
	kit.Check(s.rig, err)
	s.rig.Cleanup(func() { _ = nc.Close() })
	c := kit.NewClient(s.rig.T, nc)
	if s.rig.isTLS() {
		c.Over(tls.Client(nc, s.clientTLS))
	}
	return c
}

func (r rig) isTLS() bool { return r.transport == serveTLS || r.transport == wrappedTLS }

func (s *site) shutDown() error {
	ctx, cancel := context.WithTimeout(context.Background(), kit.Patience)
	defer cancel()
	return s.ShutdownWithContext(ctx)
}

// A lingeringListener keeps fasthttp from resetting a connection that it closes
// with input unread, which would cut its replies short at a random place.
type lingeringListener struct{ net.Listener }

func (l lingeringListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return lingeringConn{c.(*net.TCPConn)}, nil
}

type lingeringConn struct{ *net.TCPConn }

func (c lingeringConn) Close() error {
	go func() {
		_ = c.SetReadDeadline(time.Now().Add(kit.Patience))
		_, _ = io.Copy(io.Discard, c.TCPConn)
		_ = c.TCPConn.Close()
	}()
	return c.CloseWrite()
}

func hello(ctx *fasthttp.RequestCtx) { ctx.WriteString("hello") }

func echo(ctx *fasthttp.RequestCtx) { ctx.Write(ctx.PostBody()) }

func equal[T comparable](r testing.TB, what string, got, want T) {
	r.Helper()
	if got != want {
		r.Errorf("%s: got %#v, want %#v", what, got, want)
	}
}
