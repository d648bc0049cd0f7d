package upstream

import (
	"maps"
	"slices"
	"time"
)

const (
	// tick is how often the sweeper runs, and so how late a timeout or a
	// cancellation may be noticed. A visit costs some tens of nanoseconds for
	// each connection.
	tick = 50 * time.Millisecond

	// Idle sockets are asked whether their backend has hung up on one tick in
	// lookEvery, since that takes a system call each.
	lookEvery = 20

	// surplusGrace is how long a connection beyond the idle caps is kept. Under
	// load replies come in batches, and closing a batch's connections at once
	// would mean opening them all again a millisecond later.
	surplusGrace = 100 * time.Millisecond
)

// adopt puts a new connection in the sweeper's care.
func (p *Pool) adopt(c *Conn) {
	p.conns[c] = struct{}{}
	if !p.sweeping {
		p.sweeping = true
		go p.sweepWhileNeeded()
	}
}

func (p *Pool) sweepWhileNeeded() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for n := 1; ; n++ {
		select {
		case <-ticker.C:
		case <-p.life.Done():
			return
		}
		if n%lookEvery == 0 {
			p.retireHungUp()
		}
		if !p.sweep() {
			return
		}
	}
}

// sweep reports whether any connection is left to look after.
func (p *Pool) sweep() bool {
	draining := p.draining()
	p.mu.Lock()
	defer p.unlock()
	now := p.now()
	for c := range p.conns {
		if c.lent {
			p.supervise(c, draining, now)
		}
	}
	spent := func(c *Conn) bool { return p.retireIfExpired(c, now) }
	for _, b := range p.backends {
		b.idle, b.kept = slices.DeleteFunc(b.idle, spent), slices.DeleteFunc(b.kept, spent)
	}
	p.trimIdle(now)
	p.dispatch(now) // a backend's time to be skipped may have run out
	p.sweeping = len(p.conns) > 0
	return p.sweeping
}

// supervise aborts a connection whose request is cancelled or has stalled.
func (p *Pool) supervise(c *Conn, draining bool, now instant) {
	// Done is acted on a tick after it is seen. By then it is known whether a
	// drain closed it, and a client that has only half-closed, which looks the
	// same as one that left, has had its reply from a backend that is prompt.
	select {
	case <-c.done:
		if c.doneSeen && (!draining || !c.outlastsDrain.Load()) {
			p.abort(c, ErrCancelled, closedCancelled)
			return
		}
		c.doneSeen = true
	default:
	}
	if now-c.since >= tick {
		c.wakeIfDozing()
	}

	limit, awaited := p.opts.StallTimeout, c.waiting.Load() > 0
	if c.aborted != nil {
		limit, awaited = p.opts.StreamTimeout, true
	}
	if progress := c.progress.Load(); progress != c.progressSeen || !awaited {
		c.progressSeen, c.stalledSince = progress, now
	} else if reached(now-c.stalledSince, limit) {
		p.abort(c, ErrTimeout, closedTimeout)
	}
}

// abort closes a connection under its user, whose reads and writes then fail with
// cause. The place stays taken until the user gives it back.
func (p *Pool) abort(c *Conn, cause error, reason closeReason) {
	_ = c.fail(cause)
	if c.aborted != nil {
		close(c.aborted)
	}
	p.retire(c, reason)
}

func (p *Pool) retireIfExpired(c *Conn, now instant) bool {
	reason, expired := p.expired(c, now)
	if expired {
		p.retire(c, reason)
	}
	return expired
}

// retireHungUp closes the idle connections on which something has arrived. It looks at
// them without the lock, so it passes over any that have been lent in the meantime.
func (p *Pool) retireHungUp() {
	idleSince := map[*Conn]instant{}
	p.mu.Lock()
	for c := range p.conns {
		// On a TLS connection not yet used, what has arrived may be a session ticket.
		if !c.lent && (c.answered || !c.backend.target.TLS) {
			idleSince[c] = c.since
		}
	}
	p.unlock()
	maps.DeleteFunc(idleSince, func(c *Conn, _ instant) bool { return c.socket.look() != arrived })

	now := p.now()
	hungUp := func(c *Conn) bool {
		since, spoke := idleSince[c]
		if spoke = spoke && since == c.since; spoke {
			c.backend.habits.sawHangUp(now-since, now)
			p.retire(c, closedByBackend)
		}
		return spoke
	}
	p.mu.Lock()
	defer p.unlock()
	for _, b := range p.backends {
		b.idle, b.kept = slices.DeleteFunc(b.idle, hungUp), slices.DeleteFunc(b.kept, hungUp)
	}
}

// trimIdle closes the longest idle connections beyond the caps.
func (p *Pool) trimIdle(now instant) {
	spare := func(b *backend) bool { return len(b.idle) > 0 && now-b.idle[0].since >= surplusGrace }
	total := 0
	for _, b := range p.backends {
		for spare(b) && (reached(len(b.idle)-1, p.opts.MaxIdlePerBackend) || b.overfull(p.opts)) {
			p.retireOldest(&b.idle)
		}
		total += len(b.idle)
	}
	for ; total > p.opts.MaxIdle; total-- {
		var oldest *backend
		for _, b := range p.backends {
			if spare(b) && (oldest == nil || b.idle[0].since < oldest.idle[0].since) {
				oldest = b
			}
		}
		if oldest == nil {
			return
		}
		p.retireOldest(&oldest.idle)
	}
}
