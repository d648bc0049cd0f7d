//go:build linux

package faults

import (
	"slices"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// stalling are the transports with every way in which a client can stall a reply.
var stalling = slices.Concat(kit.Distinct, kit.Deaf)

// costly are the transports for a test that is too heavy to run on all.
var costly = slices.Concat(kit.Cleartext, []kit.Transport{kit.HTTP2[0], kit.HTTP2[2]})

// A server is an engine under test, with the routes unless it is given a handler.
// When the test ends and its clients have closed, every gauge must return to zero
// with no help from Shutdown.
type server struct {
	*kit.Server
	*routes
	gate *admission.Gate
}

// newServer returns a server that has no listener yet.
func newServer(t *testing.T, base *fasthttp.Server, options ...engine.Option) *server {
	t.Helper()
	s := &server{routes: newRoutes(), gate: kit.NewGate(t, admission.Config{MaxRequests: 1 << 20})} // a limit makes it count
	if base.Handler == nil {
		base.Handler = s.handle
	}
	s.Server = kit.NewServer(t, base, append([]engine.Option{engine.WithAdmission(s.gate), engine.WithHTTP2(), engine.WithH2C()}, options...)...)
	t.Cleanup(func() {
		s.release()
		s.awaitEmpty()
	})
	return s
}

func start(t *testing.T, tr kit.Transport, base *fasthttp.Server, options ...engine.Option) *server {
	t.Helper()
	s := newServer(t, base, options...)
	s.Endpoint = s.Open(tr)
	return s
}

// awaitEmpty waits until the server holds nothing for anyone.
func (s *server) awaitEmpty() {
	s.T.Helper()
	s.AwaitEmpty()
	kit.Eventually(s.T, "every admission is released", func() bool { return s.gate.InFlight() == 0 })
}
