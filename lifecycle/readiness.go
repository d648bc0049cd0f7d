package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"
)

// Phase is where a server stands between start and exit.
type Phase uint8

// Draining is final. A server may pass between the other two more than once.
const (
	WarmingUp Phase = iota // a warm-up is still running
	Ready                  // the server wants traffic
	Draining               // the server is shutting down
)

// String returns "warming up", "ready" or "draining".
func (p Phase) String() string {
	switch p {
	case WarmingUp:
		return "warming up"
	case Ready:
		return "ready"
	case Draining:
		return "draining"
	}
	return fmt.Sprintf("Phase(%d)", uint8(p))
}

// Readiness tells load balancers whether to send a server traffic. It refuses
// no request itself.
//
// The zero Readiness is [Ready], so start warm-ups before serving. It is safe
// for concurrent use and must not be copied after first use.
type Readiness struct {
	warmUps  atomic.Int64 // started and not yet ended
	draining atomic.Bool
}

// Phase returns the current phase.
func (r *Readiness) Phase() Phase {
	switch {
	case r.draining.Load():
		return Draining
	case r.warmUps.Load() > 0:
		return WarmingUp
	}
	return Ready
}

// Drain moves to [Draining] for good. It returns at once and may be called
// more than once.
func (r *Readiness) Drain() {
	r.draining.Store(true)
}

// WarmUp starts f in a goroutine and holds the phase at [WarmingUp] until f
// ends or the timeout passes. A timeout of 0 means none. Several warm-ups may
// run at once.
//
// A warm-up that fails, panics or times out ends the wait like one that
// succeeds, since a cold server is more use than one that never turns ready.
// The returned channel, which need not be read, then receives the outcome and
// is closed: f's result, an error holding the panic and its stack, or an error
// that wraps [context.DeadlineExceeded].
//
// f's context is cancelled when the wait ends. An f that ignores it is left
// running.
func (r *Readiness) WarmUp(timeout time.Duration, f func(context.Context) error) <-chan error {
	r.warmUps.Add(1)
	outcome := make(chan error, 1)
	go func() {
		err := await(timeout, f)
		r.warmUps.Add(-1) // first, so that whoever reads the outcome sees the new phase
		outcome <- err
		close(outcome)
	}()
	return outcome
}

// await returns f's outcome, or an error as soon as the timeout passes.
func await(timeout time.Duration, f func(context.Context) error) error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	if timeout != 0 {
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}

	ended := make(chan error, 1)
	go func() {
		err := errors.New("lifecycle: warm-up called runtime.Goexit")
		defer func() {
			if v := recover(); v != nil {
				err = fmt.Errorf("lifecycle: warm-up panicked: %v\n%s", v, debug.Stack())
			}
			ended <- err
		}()
		err = f(ctx)
	}()

	select {
	case err := <-ended:
		return err
	case <-ctx.Done():
		return fmt.Errorf("lifecycle: warm-up not finished after %v: %w", timeout, ctx.Err())
	}
}
