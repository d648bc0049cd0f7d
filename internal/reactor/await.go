package reactor

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
)

type direction uint8

const (
	reading direction = iota
	writing
)

// unblocks is the event that each direction waits for.
var unblocks = [...]poller.Events{reading: poller.Readable, writing: poller.Writable}

// blocking is what a connection needs for goroutines to block on it, by direction.
type blocking struct {
	locks     [2]sync.Mutex   // held around await, so each direction has one waiter
	waiters   [2]*waiter      // under loop.mu
	staller   Staller         // under the lock for writing
	deadlines [2]atomic.Int64 // instants; 0 for none
}

// A waiter is lent to a goroutine for one wait, so that no connection keeps one.
type waiter struct {
	wake  chan struct{}
	timer *time.Timer
}

var waiters = sync.Pool{New: func() any { return newWaiter() }}

func newWaiter() *waiter {
	w := &waiter{make(chan struct{}, 1), time.NewTimer(time.Hour)}
	w.timer.Stop()
	return w
}

func (c *Conn) blockingState() *blocking {
	if c.blocking.Load() == nil {
		c.blocking.CompareAndSwap(nil, new(blocking))
	}
	return c.blocking.Load()
}

// await blocks until it is worth trying again: an event has come, the deadline has
// passed or changed, or it is until. It fails if the connection is closing. The
// caller holds the direction's lock.
func (c *Conn) await(d direction, until time.Duration) error {
	l, b := c.loop, c.blocking.Load()
	if d == reading {
		c.WatchDeadline()
	}
	var w *waiter
	if wrapped := c.wrapped(); wrapped != nil && wrapped.sock == nil {
		w = newWaiter() // it may be in a testing/synctest bubble, which can share no channel
	} else {
		w = waiters.Get().(*waiter)
		defer waiters.Put(w)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	over := func() bool { return c.ending().stage >= lingering }
	if c.events&unblocks[d] == 0 && !over() {
		if deadline := c.deadline(d); deadline != 0 {
			until = min(until, deadline)
		}
		b.waiters[d] = w
		l.mu.Unlock()
		w.sleep(until)
		l.mu.Lock()
		b.waiters[d] = nil
	}
	if over() {
		return net.ErrClosed
	}
	c.events &^= unblocks[d]
	return nil
}

// sleep may end early, on a wake-up left over from the waiter's last use.
func (w *waiter) sleep(until time.Duration) {
	if until == clock.Never {
		<-w.wake
		return
	}
	w.timer.Reset(until - clock.Now())
	defer w.timer.Stop()
	select {
	case <-w.wake:
	case <-w.timer.C:
	}
}

// unblock ends the waits for any of the events. The caller holds loop.mu.
func (c *Conn) unblock(events poller.Events) {
	b := c.blocking.Load()
	if b == nil {
		return
	}
	for d, w := range b.waiters {
		if w != nil && events&unblocks[d] != 0 {
			select {
			case w.wake <- struct{}{}:
			default:
			}
		}
	}
}

// setDeadline takes an instant, or 0 for none. To its users a lingering connection is
// closed, and its deadline is the end of its lingering.
func (c *Conn) setDeadline(d direction, deadline time.Duration) error {
	if c.ending().stage >= lingering {
		return c.OpError("set", net.ErrClosed)
	}
	if c.deadline(d) != deadline {
		c.blockingState().deadlines[d].Store(int64(deadline))
		c.loop.mu.Lock()
		c.unblock(unblocks[d])
		c.loop.mu.Unlock()
	}
	return nil
}

func (c *Conn) deadline(d direction) time.Duration {
	if b := c.blocking.Load(); b != nil {
		return time.Duration(b.deadlines[d].Load())
	}
	return 0
}

func (c *Conn) expired(d direction) bool {
	deadline := c.deadline(d)
	return deadline != 0 && clock.Now() >= deadline
}
