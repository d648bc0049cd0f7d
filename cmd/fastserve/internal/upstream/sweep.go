package upstream

import (
	"cmp"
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
	if !c.stream {
		c.backend.shelf.add(c)
	}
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
	o, now := p.options(), p.now()
	for c := range p.conns {
		if c.mu.Lock(); c.lent {
			p.supervise(c, o, draining, now)
		} else if reason, expired := c.expired(o, now-c.since, now); expired {
			p.retire(c, reason)
		} else if c.backend.removed.Load() { // as c was being given back
			p.retire(c, closedSurplus)
		}
		c.mu.Unlock()
	}
	p.trimIdle(o, now)
	p.dispatch(now) // a backend's time to be skipped may have run out
	p.sweeping = len(p.conns) > 0
	return p.sweeping
}

// supervise aborts a connection whose request is cancelled or has stalled.
func (p *Pool) supervise(c *Conn, o *Options, draining bool, now instant) {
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

	limit, awaited := o.StallTimeout, c.waiting.Load() > 0
	if c.aborted != nil {
		limit, awaited = o.StreamTimeout, true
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

// An idler is a connection that was seen idle. A request may have taken it since.
type idler struct {
	*Conn
	idleSince instant
}

// idlers returns the idle connections that are wanted. The caller holds p.mu.
func (p *Pool) idlers(wanted func(*Conn) bool) (found []idler) {
	for c := range p.conns {
		if c.mu.Lock(); !c.lent && wanted(c) {
			found = append(found, idler{c, c.since})
		}
		c.mu.Unlock()
	}
	return found
}

// retireIdler closes c unless it has been lent since it was seen. The caller holds p.mu.
func (p *Pool) retireIdler(c idler, reason closeReason) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	untouched := !c.lent && !c.closed && c.since == c.idleSince
	if untouched {
		p.retire(c.Conn, reason)
	}
	return untouched
}

// retireHungUp closes the idle connections on which something has arrived.
func (p *Pool) retireHungUp() {
	p.mu.Lock()
	// On a TLS connection not yet used, what has arrived may be a session ticket.
	idle := p.idlers(func(c *Conn) bool { return c.answered || !c.backend.target.TLS })
	p.unlock()
	spoke := slices.DeleteFunc(idle, func(c idler) bool { return c.socket.look() != arrived })

	now := p.now()
	p.mu.Lock()
	defer p.unlock()
	for _, c := range spoke {
		if p.retireIdler(c, closedByBackend) {
			c.backend.habits.sawHangUp(now-c.idleSince, now)
		}
	}
}

// trimIdle closes the longest idle connections beyond the caps.
func (p *Pool) trimIdle(o *Options, now instant) {
	crowded := func(b *backend) bool { return reached(b.shelf.offers()-1, o.MaxIdlePerBackend) || b.overfull(o) }
	backends, total := p.setup.Load().backends, 0
	for _, b := range backends {
		total += b.shelf.offers()
	}
	if total <= o.MaxIdle && !slices.ContainsFunc(backends, crowded) {
		return
	}
	spare := p.idlers(func(c *Conn) bool { return !c.bound && now-c.since >= surplusGrace })
	slices.SortFunc(spare, func(a, b idler) int { return cmp.Compare(a.idleSince, b.idleSince) })
	for _, c := range spare {
		if crowded(c.backend) && p.retireIdler(c, closedSurplus) {
			total--
		}
	}
	for _, c := range spare {
		if total > o.MaxIdle && p.retireIdler(c, closedSurplus) {
			total--
		}
	}
}
