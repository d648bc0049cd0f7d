package engine_test

import (
	"net"
	"runtime"
	"sync/atomic"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// It changes GOMAXPROCS, so it runs by itself.
func TestARushOfConnectionsIsAcceptedInParallelAndUnderTheCeiling(t *testing.T) {
	const clients, ceiling, blocker = 120, 80, 20
	var s *kit.Server
	var accepted atomic.Int32
	base := &fasthttp.Server{Handler: echo, ConnState: func(_ net.Conn, state fasthttp.ConnState) {
		if state != fasthttp.StateNew {
			return
		}
		if open := s.GetOpenConnectionsCount(); open > ceiling {
			t.Errorf("%d connections are open", open)
		}
		if accepted.Add(1) == blocker && !kit.Holds(func() bool { return accepted.Load() > blocker }) {
			t.Error("no connection was accepted while the hook held one")
		}
	}}
	before := runtime.GOMAXPROCS(16)
	s = kit.NewServer(t, base, engine.WithMaxConnections(ceiling))
	runtime.GOMAXPROCS(before)

	queued := make(chan struct{})
	port := s.OpenWith(kit.Polled, func(ln net.Listener) error { <-queued; return s.Serve(ln) })
	var all []*kit.Client
	for range clients {
		all = append(all, port.Dial().Send(kit.Get("/rush")))
	}
	close(queued)
	for _, c := range all {
		c.WantBody("/rush").Close()
	}
}
