package engine

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/stats"
)

const (
	// drainGrace is the time that an idle connection gets to send a last request.
	// One may be on the wire, and closing at once would lose it.
	drainGrace = time.Second

	// drainCheck is how often a shutdown looks whether it can go on.
	drainCheck = 5 * time.Millisecond
)

// drain is how far a shutdown has come. Its phases follow in the order below.
type drain struct {
	once sync.Once

	stopping context.Context // listeners empty their queues; streams get Done
	since    atomic.Int64    // the instant from which replies close connections
	forced   context.Context // a deadline has passed
	done     chan struct{}

	stop  context.CancelFunc
	force context.CancelCauseFunc
	err   error // written before done is closed

	// The latest handlers to have timed out. Nothing tells when one returns, so
	// the oldest are forgotten.
	abandoned [1024]atomic.Pointer[bridge.Signal]
	timeouts  atomic.Uint32
}

// abandon sees to the Done of a handler that timed out and may still be running.
// It closes now if the server cancels work that no client awaits, and otherwise
// when a shutdown ends.
func (s *Server) abandon(signal *bridge.Signal) {
	if d := &s.drain; s.cancelOnDisconnect {
		signal.Cancel()
	} else {
		d.abandoned[d.timeouts.Add(1)%uint32(len(d.abandoned))].Store(signal)
	}
}

func (d *drain) cancelAbandoned() {
	for i := range d.abandoned {
		if signal := d.abandoned[i].Swap(nil); signal != nil {
			signal.Cancel()
		}
	}
}

func (d *drain) init() {
	d.stopping, d.stop = context.WithCancel(context.Background())
	d.forced, d.force = context.WithCancelCause(context.Background())
	d.done = make(chan struct{})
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
	d := &s.drain
	select {
	case <-d.done:
		return nil
	default:
	}
	defer context.AfterFunc(ctx, func() { d.force(ctx.Err()) })()
	d.once.Do(func() {
		defer close(d.done)
		d.err = s.shutDown()
		d.cancelAbandoned()
	})
	return d.err
}

func (s *Server) shutDown() error {
	d := &s.drain
	if s.readiness != nil {
		s.readiness.Drain()
	}
	delayed := clock.Now()
	s.await(func() bool { return clock.Now()-delayed >= s.settings.Load().drainDelay || s.unused() })

	s.mu.Lock()
	d.stop()
	s.mu.Unlock()
	s.await(func() bool { return s.listening() == 0 })

	d.since.Store(int64(clock.Now()))
	defer s.stopIfUnused()
	if s.await(func() bool { s.sweepOnce(); return s.unused() }) {
		return nil
	}
	// The caller may be about to bind the same ports.
	for limit := clock.Now() + closeCheck; s.listening() > 0 && clock.Now() < limit; {
		time.Sleep(drainCheck)
	}
	handlers := s.shards.Running()
	if cut := s.closeAll(); cut > 0 || handlers > 0 {
		return fmt.Errorf("engine: the shutdown deadline passed; force-closed %d active connections with %d handlers running: %w",
			cut, handlers, context.Cause(d.forced))
	}
	return nil
}

func (s *Server) listening() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.listeners
}

func (s *Server) unused() bool {
	return s.listening() == 0 && s.places.taken.Load() == 0 && s.shards.Running() == 0
}

// await reports whether the condition came true before the deadline.
func (s *Server) await(condition func() bool) bool {
	for !condition() {
		if s.drain.forced.Err() != nil {
			return false
		}
		time.Sleep(drainCheck)
	}
	return true
}

// closeAll closes every connection, and returns how many had work in flight.
func (s *Server) closeAll() (cut int) {
	for _, l := range s.loops {
		var all []*conn
		l.mu.Lock()
		for at := running; at < closed; at++ {
			for slot := range l.table.All(at) {
				c := slot.Value
				all = append(all, c)
				// HTTP/2 is hosting while it has streams, even after its GOAWAY.
				if at == hosting || at != fresh && at != idle && c.closing == stats.None && c.dismissal == stats.None {
					cut++
				}
			}
		}
		l.mu.Unlock()
		for _, c := range all {
			c.close(stats.Forced)
		}
	}
	return cut
}
