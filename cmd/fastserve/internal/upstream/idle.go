package upstream

import (
	"slices"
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
	keepsAlive   bool          // it has answered twice on one connection
	hangsUpAfter time.Duration // the shortest idle time after which it had hung up
	believedTill instant
}

func (h *habits) sawHangUp(idleFor time.Duration, now instant) {
	if now >= h.believedTill || idleFor < h.hangsUpAfter {
		h.hangsUpAfter = idleFor
	}
	h.believedTill = now + habitMemory
	if idleFor < briefly {
		h.keepsAlive = false
	}
}

func (h *habits) mayHangUp(idleFor time.Duration, now instant) bool {
	return now < h.believedTill && idleFor >= max(h.hangsUpAfter/2, briefly)
}

// check is what an idle connection must pass before it carries a request.
type check uint8

const (
	checkNothing check = iota // it is in steady use, and the request can be replayed
	checkNow                  // nothing has arrived on it
	checkSettled              // nor does anything until it has been idle briefly
)

// takeIdle returns the most recently used connection that suits claim, or nil.
// Taking the most recent lets the others expire when load falls.
func (p *Pool) takeIdle(b *backend, claim *Claim, now instant) *Conn {
	for i := len(b.idle) - 1; i >= 0; i-- {
		c := b.idle[i]
		if c.idleFor = now - c.since; c.resting && c.idleFor < briefly {
			continue
		}
		b.idle = slices.Delete(b.idle, i, i+1)
		if reason, ok := p.expired(c, now); ok {
			p.retire(c, reason)
			continue
		}
		if !claim.Replayable && b.habits.mayHangUp(c.idleFor, now) {
			p.retire(c, closedIdle)
			continue
		}
		switch {
		case c.idleFor >= briefly:
			c.check = checkNow
		case claim.Replayable:
			c.check = checkNothing
		case b.habits.keepsAlive:
			c.check = checkNow
		default:
			c.check = checkSettled
		}
		c.reused = true
		c.lend(claim, now)
		return c
	}
	return nil
}

// expired reports whether an idle connection's time is up.
func (p *Pool) expired(c *Conn, now instant) (closeReason, bool) {
	if lifetime := p.opts.MaxLifetime; reached(now-c.openedAt, lifetime-time.Duration(float64(lifetime)*c.jitter)) {
		return closedLifetime, true
	}
	return closedIdle, reached(now-c.since, p.opts.IdleTimeout) || reached(now-c.since, c.keepFor)
}

func (c *Conn) passesCheck() bool {
	switch c.check {
	case checkNothing:
		return true
	case checkSettled:
		return c.staysSilent(briefly - c.idleFor)
	default:
		return c.silent()
	}
}

// replaceStale retires c, which failed its check, and keeps its place for the
// next idle connection, if there is one.
func (p *Pool) replaceStale(c *Conn, claim *Claim) *Conn {
	now := p.now()
	p.mu.Lock()
	defer p.unlock()
	c.backend.habits.sawHangUp(c.idleFor, now)
	p.retire(c, closedByBackend)
	return p.takeIdle(c.backend, claim, now)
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
	now := p.now()
	p.mu.Lock()
	defer p.unlock()
	c.endTrial(now)
	c.outlastsDrain.Store(false)
	c.lent, c.done, c.since, c.resting = false, nil, now, r.Rest
	// The margin covers the round trip, and backends whose timers run early.
	c.keepFor = r.KeepAlive - min(r.KeepAlive/2, time.Second)
	if c.answered {
		b.habits.keepsAlive = true
	}
	c.answered = true
	p.shelve(c, now)
}

// shelve makes c idle if it may be kept, and vacates its place.
func (p *Pool) shelve(c *Conn, now instant) {
	b := c.backend
	switch reason, expired := p.expired(c, now); {
	case c.Err() != nil:
		p.retire(c, closedByBackend)
	case c.stream:
		p.retire(c, closedUnusable)
	case expired:
		p.retire(c, reason)
	case b.removed || b.overfull(p.opts) || p.opts.MaxIdle == 0:
		p.retire(c, closedSurplus)
	case c.bound:
		p.keepBound(c)
	default:
		b.idle = append(b.idle, c)
	}
	p.vacate(b, c.stream, now)
}

// Discard closes a connection and gives back its place. Calling it again does
// nothing.
func (c *Conn) Discard() {
	p := c.pool
	now := p.now()
	p.mu.Lock()
	defer p.unlock()
	if !c.lent {
		return
	}
	c.lent = false
	c.endTrial(now)
	reason := closedUnusable
	if c.Err() != nil {
		reason = closedByBackend
		if c.reused && !c.Heard() && !c.closed {
			c.backend.habits.sawHangUp(c.idleFor, now)
		}
	}
	p.retire(c, reason)
	p.vacate(c.backend, c.stream, now)
}

// retire is the one way that a connection closes. It must be off the idle list.
func (p *Pool) retire(c *Conn, reason closeReason) {
	if c.closed {
		return
	}
	c.closed, c.closeReason = true, reason
	delete(p.conns, c)
	p.unbind(c)
	c.backend.meters.closed[reason].Inc()
	p.retired = append(p.retired, c)
}

// retireSpare closes the unused connection that will be missed least.
func (p *Pool) retireSpare(b *backend) {
	if len(b.idle) > 0 {
		p.retireOldest(&b.idle)
	} else {
		p.retireOldest(&b.kept)
	}
}

func (p *Pool) retireOldest(list *[]*Conn) {
	p.retire((*list)[0], closedSurplus)
	*list = slices.Delete(*list, 0, 1)
}
