package reactor

import (
	"errors"
	"time"

	"github.com/fastserve/fastserve/internal/failure"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/stats"
)

// An ending is how near a connection is to its end, and why.
type ending struct {
	stage stage
	why   stats.Reason
}

// A stage only advances, except that a request reprieves a dismissed connection.
type stage uint8

const (
	open      stage = iota
	dismissed       // it closes on its next turn, unless a request has come
	finishing       // it closes after the work in hand
	lingering
	closed
)

func (e ending) pack() uint32 { return uint32(e.stage)<<8 | uint32(e.why) }

func (c *Conn) ending() ending {
	bits := c.end.Load()
	return ending{stage(bits >> 8), stats.Reason(bits)}
}

// advance moves the connection on to a stage, if it is not there already. The first
// reason for each stage is the one that counts.
func (c *Conn) advance(to stage, why stats.Reason) {
	for {
		if now := c.ending(); now.stage >= to || c.end.CompareAndSwap(now.pack(), ending{to, why}.pack()) {
			return
		}
	}
}

// Dismissed returns why the connection should close unless it has a request, or
// stats.None.
func (c *Conn) Dismissed() stats.Reason {
	if end := c.ending(); end.stage == dismissed {
		return end.why
	}
	return stats.None
}

// Reprieve withdraws a dismissal.
func (c *Conn) Reprieve() {
	if end := c.ending(); end.stage == dismissed {
		c.end.CompareAndSwap(end.pack(), 0)
	}
}

// Finish says that the connection ends after the work in hand.
func (c *Conn) Finish(why stats.Reason) { c.advance(finishing, why) }

// Finishing returns why the connection is to take no more work, or stats.None.
func (c *Conn) Finishing() stats.Reason {
	if end := c.ending(); end.stage >= finishing {
		return end.why
	}
	return stats.None
}

// IsClosed reports whether the connection has closed.
func (c *Conn) IsClosed() bool { return c.ending().stage == closed }

// dismissOldest asks the connection that has been in a parked state longest to
// close, if it has been there since cutoff. A runner does the closing, after one
// last read: a connection with unread bytes is not idle, and gets served instead.
// The caller holds l.mu and calls l.unlock.
func (l *loop) dismissOldest(from State, cutoff time.Duration, why stats.Reason, now time.Duration) bool {
	slot := l.table.EvictOldest(from, cutoff)
	if slot == nil {
		return false
	}
	slot.Value.advance(dismissed, why)
	l.table.Touch(slot.Value.slot, Ready, now)
	return true
}

// CloseFor is the one place where a connection ends. It may be called from any
// goroutine, any number of times. A turn in progress finds its next read or write
// failing, and the owner is released when that turn ends.
func (c *Conn) CloseFor(why stats.Reason) {
	l, r := c.loop, c.loop.reactor
	l.mu.Lock()
	slot := l.table.Get(c.slot)
	if slot == nil {
		l.mu.Unlock()
		return
	}
	end := c.ending()
	if end.stage == lingering {
		why = end.why
	}
	c.advance(closed, why)
	if c.owner != nil && (why == stats.Forced || r.config.CancelOnDisconnect) {
		c.owner.Cancel()
	}
	var owner Owner
	if slot.List() != Running {
		owner, c.owner = c.owner, nil
	}
	l.table.Remove(c.slot)
	c.leave()
	c.unblock(poller.Readable | poller.Writable)
	l.mu.Unlock()

	l.stats.Closed[why].Add(1)
	r.quotas.release(c)
	defer r.ceiling.release()
	if c.proxied != nil {
		c.proxied.timer.Stop()
	}
	if c.TLS() != nil {
		c.transport.records.keys.Stop()
	}
	c.fd.Close()
	if w := c.wrapped(); w != nil {
		w.close(why == stats.Forced)
	}
	if owner != nil {
		owner.Release()
	}
	if end.why != stats.Hijacked {
		c.observe(PhaseClosed)
	}
}

// Abort closes the connection with a reset, where a FIN would make the part of a
// reply that was sent look like all of it.
func (c *Conn) Abort(why stats.Reason) {
	if w := c.wrapped(); w == nil {
		_ = c.SetLinger(0)
	} else if tcp, ok := w.beneathTLS().(interface{ SetLinger(int) error }); ok {
		_ = tcp.SetLinger(0)
	}
	c.CloseFor(why)
}

// WriteFailure returns the reason to close for output that could not be sent.
func WriteFailure(err error) stats.Reason {
	switch {
	case failure.IsGone(err):
		return stats.Client
	case errors.Is(err, gaveWayError{}):
		return stats.Memory
	case failure.IsTimeout(err):
		return stats.WriteTimeout
	}
	return stats.Error
}
