package engine

import (
	"net"
	"os"
	"sync"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

type direction uint8

const (
	reading direction = iota
	writing
)

// unblocks is the event that each direction waits for.
var unblocks = [...]poller.Events{reading: poller.Readable, writing: poller.Writable}

// blocking is what a connection needs for goroutines to block on it.
type blocking struct {
	turns   [2]sync.Mutex // by direction; held around await, so each has one waiter
	waiters [2]*waiter    // by direction; under loop.mu
	guest   guest         // under loop.mu, while the connection is hosted
}

// A waiter is lent to a goroutine for one wait, so that no connection keeps one.
type waiter struct {
	wake  chan struct{}
	timer *time.Timer
}

var waiters = sync.Pool{New: func() any {
	w := &waiter{make(chan struct{}, 1), time.NewTimer(time.Hour)}
	w.timer.Stop()
	return w
}}

func (c *conn) blockingState() *blocking {
	if c.blocking.Load() == nil {
		c.blocking.CompareAndSwap(nil, new(blocking))
	}
	return c.blocking.Load()
}

// await blocks until it is worth trying again: an event has come, the deadline has
// passed or changed, or it is until. It fails if the connection is closing. The
// caller holds the direction's turn.
func (c *conn) await(d direction, until time.Duration) error {
	l, b := c.loop, c.blocking.Load()
	w := waiters.Get().(*waiter)
	defer waiters.Put(w)
	l.mu.Lock()
	defer l.mu.Unlock()
	over := func() bool { return c.status.has(isClosed) || c.closing != stats.None }
	if c.events&unblocks[d] == 0 && !over() {
		if deadline := time.Duration(c.deadlines[d].Load()); deadline != 0 {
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

// wake ends the waits for any of the events. The caller holds loop.mu.
func (c *conn) wake(events poller.Events) {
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

// setDeadline takes an instant, or 0 for none.
func (c *conn) setDeadline(d direction, deadline time.Duration) error {
	if c.status.has(isClosed) {
		return c.opError("set", net.ErrClosed)
	}
	if c.deadlines[d].Swap(int64(deadline)) != int64(deadline) && c.blocking.Load() != nil {
		c.loop.mu.Lock()
		c.wake(unblocks[d])
		c.loop.mu.Unlock()
	}
	return nil
}

func (c *conn) expired(d direction) bool {
	deadline := time.Duration(c.deadlines[d].Load())
	return deadline != 0 && clock.Now() >= deadline
}

// stallLimit returns how long a write may go without progress, or 0 for no limit.
func (c *conn) stallLimit() time.Duration {
	if c.status.has(isHijacked) {
		return 0
	}
	return c.loop.server.settings.Load().writeTimeout
}

// keepWriting repeats a non-blocking step until it has sent total bytes. The
// caller holds the turn to write.
func (c *conn) keepWriting(total int64, step func(done int64) (int, error)) (done int64, err error) {
	for stalled := time.Duration(0); done < total; {
		if c.expired(writing) {
			return done, os.ErrDeadlineExceeded
		}
		n, err := step(done)
		if done += int64(n); err == nil {
			stalled = 0
			continue
		} else if !socket.WouldBlock(err) {
			return done, err
		}
		if c.status.set(watchingWrites) {
			if err := c.fd.Control(c.loop.poller.Load().WatchWrites); err != nil {
				return done, err
			}
		}
		now, limit := clock.Now(), c.stallLimit()
		if stalled == 0 {
			stalled = now
		} else if now >= clock.After(stalled, limit) {
			return done, os.ErrDeadlineExceeded
		}
		// The kernel reports room only when a third of its buffer is free, which may
		// be megabytes. A slow client's progress shows only by trying.
		if err := c.await(writing, clock.After(now, limit/4)); err != nil {
			return done, err
		}
	}
	return done, nil
}
