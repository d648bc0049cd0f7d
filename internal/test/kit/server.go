package kit

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
)

// A Server is an engine under test. When the test ends it must shut down cleanly,
// and have no connection, handler or buffered byte left.
type Server struct {
	*engine.Server
	Endpoint
	Log    *Log
	Served <-chan error // the result of serving the listener that was opened last
}

// NewServer returns a server that has no listener yet.
func NewServer(t *testing.T, base *fasthttp.Server, options ...engine.Option) *Server {
	t.Helper()
	s := &Server{Endpoint: Endpoint{T: t}, Log: new(Log)}
	var err error
	s.Server, err = engine.New(base, append([]engine.Option{engine.WithLogger(s.Log.Logger())}, options...)...)
	Check(t, err)
	t.Cleanup(func() {
		Check(t, s.Stop())
		s.AwaitEmpty()
	})
	return s
}

// Start returns a server that listens on loopback.
func (tr Transport) Start(t *testing.T, base *fasthttp.Server, options ...engine.Option) *Server {
	t.Helper()
	if tr.HTTP2 {
		options = append(options, engine.WithHTTP2(), engine.WithH2C())
	}
	s := NewServer(t, base, options...)
	s.Endpoint = s.Open(tr)
	return s
}

// Handle is Start for a server that needs only a handler.
func (tr Transport) Handle(t *testing.T, h fasthttp.RequestHandler, options ...engine.Option) *Server {
	t.Helper()
	return tr.Start(t, &fasthttp.Server{Handler: h}, options...)
}

// Open serves one more listener.
func (s *Server) Open(tr Transport) Endpoint {
	s.T.Helper()
	return s.OpenWith(tr, func(ln net.Listener) error { return tr.Serve(s.Server, ln) })
}

// OpenWith is Open for a test that serves the listener in its own way.
func (s *Server) OpenWith(tr Transport, serve func(net.Listener) error) Endpoint {
	s.T.Helper()
	ln, err := Listen()
	Check(s.T, err)
	served := Async(func() error { return serve(ln) })
	s.Served = served
	s.T.Cleanup(func() {
		ln.Close()
		Check(s.T, Receive(s.T, served))
	})
	return Endpoint{s.T, tr, ln.Addr().String()}
}

// Stop shuts the server down, with ample time allowed.
func (s *Server) Stop() error { return s.StopWithin(Patience) }

// StopWithin shuts the server down, with d allowed.
func (s *Server) StopWithin(d time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), d)
	defer cancel()
	return s.ShutdownWithContext(ctx)
}

// BeginShutdown returns once the listener has closed. The channel delivers the result.
func (s *Server) BeginShutdown() <-chan error {
	s.T.Helper()
	stopped := Async(s.Stop)
	Check(s.T, Receive(s.T, s.Served))
	return stopped
}

// NewGate returns a gate whose every admission must be released when the test ends.
func NewGate(t *testing.T, config admission.Config) *admission.Gate {
	t.Helper()
	gate, err := admission.New(config)
	Check(t, err)
	t.Cleanup(func() { Eventually(t, "every admission is released", func() bool { return gate.InFlight() == 0 }) })
	return gate
}
