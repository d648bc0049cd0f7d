package reactor

import (
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
)

// TryReclaim is [Conn.Reclaim] that does not wait. If it reports false, another
// goroutine has taken the output and may still be sending it.
func (c *Conn) TryReclaim() bool { return c.deferred.Swap(nil) != nil }

// RetryWrite has a blocked write try again, and so learn of [Conn.HoldsMemory].
func (c *Conn) RetryWrite() { c.post(poller.Writable) }

// ReadDeadline returns the instant that was set on the Conn itself, or clock.Never.
func (c *Conn) ReadDeadline() time.Duration {
	if deadline := c.deadline(reading); deadline != 0 {
		return deadline
	}
	return clock.Never
}
