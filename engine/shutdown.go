package engine

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
)

const (
	// drainCheck is how often a shutdown looks whether it can go on.
	drainCheck = 5 * time.Millisecond

	// listenerPatience is the wait for the listeners to close after a deadline.
	listenerPatience = 100 * time.Millisecond
)

// shutdown is the one outcome that overlapping calls share.
type shutdown struct {
	once sync.Once
	done chan struct{}
	err  error // written before done is closed
}

// Shutdown is [Server.ShutdownWithContext] with a deadline of the drain delay plus
// the shutdown timeout, 60 s by default.
func (s *Server) Shutdown() error {
	ctx, set := context.Background(), s.settings.Load()
	if set.shutdownTimeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, clock.After(set.drainDelay, set.shutdownTimeout))
		defer cancel()
	}
	return s.ShutdownWithContext(ctx)
}

// ShutdownWithContext stops the server without losing a request that it accepted.
//
// It turns unready and serves as usual for the drain delay. It then takes the
// connections already queued, closes the listeners, and closes Done for reply
// streams and hijacked connections. From then on replies carry Connection: close,
// and idle connections get one second to send a last request. It returns when
// every connection has closed and every handler has returned.
//
// If ctx ends first, it closes Done for all handlers, closes every connection, and
// returns without waiting for them. If that cut any work short, the error says so
// and wraps ctx's.
//
// A server is shut down once, even if it has not served yet, and never serves
// again. Calls that overlap share the outcome, and later ones return nil.
func (s *Server) ShutdownWithContext(ctx context.Context) error {
	d := &s.shutdown
	select {
	case <-d.done:
		return nil
	default:
	}
	defer context.AfterFunc(ctx, func() { s.host.Drain.Force(ctx.Err()) })()
	d.once.Do(func() {
		defer close(d.done)
		d.err = s.shutDown()
		s.host.CancelAbandoned()
	})
	return d.err
}

func (s *Server) shutDown() error {
	d := s.host.Drain
	if s.fixed.readiness != nil {
		s.fixed.readiness.Drain()
	}
	delayed := clock.Now()
	s.await(func() bool { return clock.Now()-delayed >= s.settings.Load().drainDelay || s.unused() })

	d.Stop()
	s.await(func() bool { return s.reactor.Listeners() == 0 })

	d.Close(clock.Now())
	s.reactor.WakeOwners()
	defer s.reactor.StopIfUnused()
	if s.await(func() bool { s.reactor.Sweep(); return s.unused() }) {
		return nil
	}
	// The caller may be about to bind the same ports.
	for limit := clock.Now() + listenerPatience; s.reactor.Listeners() > 0 && clock.Now() < limit; {
		time.Sleep(drainCheck)
	}
	handlers := s.shards.Running()
	if cut := s.reactor.CloseAll(); cut > 0 || handlers > 0 {
		return fmt.Errorf("engine: the shutdown deadline passed; force-closed %d active connections with %d handlers running: %w",
			cut, handlers, context.Cause(d.Forced))
	}
	return nil
}

func (s *Server) unused() bool {
	return s.reactor.Listeners() == 0 && s.reactor.Open() == 0 && s.shards.Running() == 0
}

// await reports whether the condition came true before the deadline.
func (s *Server) await(condition func() bool) bool {
	for !condition() {
		if s.host.Drain.Forced.Err() != nil {
			return false
		}
		time.Sleep(drainCheck)
	}
	return true
}
