// Package drain records how far a server's shutdown has come. Package engine moves
// it on, and the packages below it read it. It acts on nothing itself.
package drain

import (
	"context"
	"sync/atomic"
	"time"
)

// A State goes through its phases in the order of its fields. It is safe for
// concurrent use.
type State struct {
	Stopping context.Context // ends when listeners must empty their queues, and streams get Done
	closing  atomic.Int64
	Forced   context.Context // ends when a deadline has passed

	Force context.CancelCauseFunc

	// These end with Stopping. Registering takes a context's lock, so connections spread over them.
	shards [64]context.Context
	stops  []context.CancelFunc
}

// New returns the state of a server that is not shutting down.
func New() *State {
	d := new(State)
	stoppable := func() context.Context {
		ctx, stop := context.WithCancel(context.Background())
		d.stops = append(d.stops, stop)
		return ctx
	}
	d.Stopping = stoppable()
	for i := range d.shards {
		d.shards[i] = stoppable()
	}
	d.Forced, d.Force = context.WithCancelCause(context.Background())
	return d
}

// Stop ends Stopping.
func (d *State) Stop() {
	for _, stop := range d.stops {
		stop()
	}
}

// AfterStopping is context.AfterFunc on Stopping, for the connection with the given ID.
func (d *State) AfterStopping(conn uint64, f func()) (unregister func() bool) {
	return context.AfterFunc(d.shards[conn%uint64(len(d.shards))], f)
}

// Close begins the phase in which replies close their connections.
func (d *State) Close(now time.Duration) { d.closing.Store(int64(now)) }

// ClosingSince returns the instant at which that phase began, or 0.
func (d *State) ClosingSince() time.Duration { return time.Duration(d.closing.Load()) }
