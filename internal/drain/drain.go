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

	Stop  context.CancelFunc
	Force context.CancelCauseFunc
}

// New returns the state of a server that is not shutting down.
func New() *State {
	d := new(State)
	d.Stopping, d.Stop = context.WithCancel(context.Background())
	d.Forced, d.Force = context.WithCancelCause(context.Background())
	return d
}

// Close begins the phase in which replies close their connections.
func (d *State) Close(now time.Duration) { d.closing.Store(int64(now)) }

// ClosingSince returns the instant at which that phase began, or 0.
func (d *State) ClosingSince() time.Duration { return time.Duration(d.closing.Load()) }
