package upstream

import (
	"sync/atomic"
	"time"
)

const (
	// A connection that has been idle for less than briefly counts as being in
	// steady use: too short a time for any idle timeout to have ended it.
	briefly = 10 * time.Millisecond

	// habitMemory is how long an observed idle timeout is believed. It may have
	// been a restart and no timeout at all.
	habitMemory = time.Minute
)

// habits is what a backend has shown of when it hangs up without saying so.
//
// No check can see a close that is still on its way. A replayable request that
// meets one is sent again; the others are kept off connections that these habits
// put at risk.
type habits struct {
	keepsAlive   atomic.Bool  // it has answered twice on one connection
	hangsUpAfter atomic.Int64 // the shortest idle time after which it had hung up
	believedTill atomic.Int64 // an instant
}

// sawHangUp is called under Pool.mu.
func (h *habits) sawHangUp(idleFor time.Duration, now instant) {
	if int64(now) >= h.believedTill.Load() || int64(idleFor) < h.hangsUpAfter.Load() {
		h.hangsUpAfter.Store(int64(idleFor))
	}
	h.believedTill.Store(int64(now + habitMemory))
	if idleFor < briefly {
		h.keepsAlive.Store(false)
	}
}

func (h *habits) mayHangUp(idleFor time.Duration, now instant) bool {
	return int64(now) < h.believedTill.Load() && idleFor >= max(time.Duration(h.hangsUpAfter.Load())/2, briefly)
}

// shelved reports whether any request may borrow c. The caller holds c.mu.
func (c *Conn) shelved() bool { return !c.lent && !c.closed && !c.bound }

// takeIdle lends claim an idle connection, which has yet to be vetted, or returns nil.
func (b *backend) takeIdle(claim *Claim, now instant) *Conn {
	for c := range b.shelf.take() {
		c.mu.Lock()
		taken := c.shelved()
		if taken && c.resting && now-c.since < briefly {
			taken = false
			c.seat.offer()
		} else if taken {
			c.lendAgain(claim, now)
		}
		if c.mu.Unlock(); taken {
			return c
		}
	}
	return nil
}

// vet reports whether c, which was idle, can carry claim's request. If not it closes c, and
// the request keeps its place.
func (p *Pool) vet(c *Conn, claim *Claim, o *Options, now instant) bool {
	habits := &c.backend.habits
	reason, expired := c.expired(o, c.idleFor, now)
	switch {
	case c.bound && c.passesCheck(claim): // nothing can replace it, so its age is the sweeper's affair
		return true
	case c.bound:
		reason = closedByBackend
	case expired:
	case !claim.Replayable && habits.mayHangUp(c.idleFor, now):
		reason = closedIdle
	case c.passesCheck(claim):
		return true
	default:
		reason = closedByBackend
	}
	c.lockWithPool()
	defer c.unlockWithPool()
	if reason == closedByBackend {
		habits.sawHangUp(c.idleFor, now)
	}
	p.retire(c, reason)
	return false
}

// expired reports whether the time is up for a connection that has been idle that long.
func (c *Conn) expired(o *Options, idleFor time.Duration, now instant) (closeReason, bool) {
	if reached(now-c.openedAt, o.MaxLifetime-time.Duration(float64(o.MaxLifetime)*c.jitter)) {
		return closedLifetime, true
	}
	return closedIdle, reached(idleFor, o.IdleTimeout) || reached(idleFor, c.keepFor)
}

// passesCheck reports whether nothing has arrived on an idle connection. One in steady use is
// not asked for a request that can be replayed. One that may be about to close, or to
// bring stray bytes, must stay silent until it has been idle briefly.
func (c *Conn) passesCheck(claim *Claim) bool {
	switch {
	case c.idleFor >= briefly, c.bound && !c.resting:
		return c.silent()
	case !c.bound && claim.Replayable:
		return true
	case !c.bound && c.backend.habits.keepsAlive.Load():
		return c.silent()
	}
	return c.staysSilent(briefly - c.idleFor)
}

// Reuse is what a reply has said about its connection.
type Reuse struct {
	// KeepAlive is the idle timeout that the backend announced, or 0.
	KeepAlive time.Duration
	// Rest says that stray bytes may be on their way. The connection is left
	// alone until they have had time to arrive and fail its check.
	Rest bool
}

// Recycle gives back a connection whose reply has been read to its end. The
// caller must not touch c again.
func (c *Conn) Recycle(r Reuse) {
	p, b := c.pool, c.backend
	if b.target.TLS && c.holdsInput() {
		c.Discard()
		return
	}
	c.heard.Store(false)
	if c.answered && !b.habits.keepsAlive.Load() {
		b.habits.keepsAlive.Store(true)
	}
	// The margin covers the round trip, and backends whose timers run early.
	c.answered, c.resting, c.keepFor = true, r.Rest, r.KeepAlive-min(r.KeepAlive/2, time.Second)
	p.giveBack(c)
}

// giveBack makes c idle if it may be kept, and vacates its place.
func (p *Pool) giveBack(c *Conn) {
	b, stream, now := c.backend, c.stream, p.now()
	c.mu.Lock()
	if _, unwanted := c.unwanted(p.options(), now); !unwanted && !c.bound && !c.trial {
		c.endLoan(now)
		c.seat.offer()
		c.mu.Unlock()
	} else {
		c.mu.Unlock()
		p.dispose(c, now)
	}
	p.vacate(b, stream)
}

// dispose is the part of giveBack that needs the pool's lock.
func (p *Pool) dispose(c *Conn, now instant) {
	c.lockWithPool()
	defer c.unlockWithPool()
	c.endTrial(now)
	c.endLoan(now)
	switch reason, unwanted := c.unwanted(p.options(), now); {
	case unwanted:
		p.retire(c, reason)
	case c.bound:
		p.keepBound(c)
	default:
		c.seat.offer()
	}
}

// unwanted reports whether a connection that is being given back must close. The caller holds c.mu.
func (c *Conn) unwanted(o *Options, now instant) (closeReason, bool) {
	switch reason, expired := c.expired(o, 0, now); {
	case c.closed || c.Err() != nil:
		return closedByBackend, true
	case c.stream:
		return closedUnusable, true
	case expired:
		return reason, true
	}
	return closedSurplus, c.backend.overfull(o) || o.MaxIdle == 0
}

// Discard closes a connection and gives back its place. Calling it again does
// nothing.
func (c *Conn) Discard() {
	p := c.pool
	now := p.now()
	c.lockWithPool()
	if !c.lent {
		c.unlockWithPool()
		return
	}
	c.endTrial(now)
	reason := closedUnusable
	if c.Err() != nil {
		reason = closedByBackend
		if c.reused && !c.Heard() && !c.closed {
			c.backend.habits.sawHangUp(c.idleFor, now)
		}
	}
	p.retire(c, reason)
	c.lent = false
	c.unlockWithPool()
	p.vacate(c.backend, c.stream)
}

// retire is the one way that a connection closes. The caller holds p.mu and c.mu.
func (p *Pool) retire(c *Conn, reason closeReason) {
	if c.closed {
		return
	}
	c.closed, c.closeReason = true, reason
	delete(p.conns, c)
	p.leavePool(c)
	c.backend.meters.closed[reason].Inc()
	p.retired = append(p.retired, c)
}

// leavePool forgets c, which will carry no more requests. The caller holds p.mu and c.mu.
func (p *Pool) leavePool(c *Conn) {
	if c.seat != (seat{}) {
		c.seat.free()
		c.seat = seat{}
		c.backend.pooled.add(-1)
	}
	p.unbind(c)
}

// retireSpare closes an idle connection, and reports whether it found one. Those that are
// bound go last. The caller holds p.mu.
func (p *Pool) retireSpare(b *backend) bool {
	for c := range b.shelf.take() {
		c.mu.Lock()
		spare := c.shelved()
		if spare {
			p.retire(c, closedSurplus)
		}
		if c.mu.Unlock(); spare {
			return true
		}
	}
	return p.retireKept(b)
}
