package upstream

import (
	"net/netip"
	"slices"
	"time"
)

// maxBound limits a backend's idle bound connections where MaxConnections does not.
const maxBound = 4096

// boundHints is how many groups clients fall into. The requests of a group take the pool's
// lock while any of its clients has a bound connection.
const boundHints = 1024

// Client tells one client from all others.
//
// NTLM and Negotiate sign in a connection, and not a request. A connection that has
// carried them is bound: it serves that Client or no one. While idle it is spared
// by the idle caps, and is the last to make way for another.
type Client struct {
	Conn uint64     // the ID of its connection
	Addr netip.Addr // its address, if a proxy may carry several on that connection
}

// Bound reports whether the connection serves one Client only.
func (c *Conn) Bound() bool { return c.bound }

func (p *Pool) bindingsLike(client Client) *count { return &p.bindings[client.Conn%boundHints] }

// mayBeBound is false if no connection is bound to client. It needs no lock.
func (p *Pool) mayBeBound(client Client) bool {
	return p.bindingsLike(client).get() > 0 && client != Client{}
}

// bind gives c to a client for good. It is kept for reuse only if it is that
// client's only one.
func (p *Pool) bind(c *Conn, client Client) {
	c.bound, c.client = true, client
	if p.bound[client] == nil && !c.closed {
		p.bound[client] = c
		p.bindingsLike(client).add(1)
	}
}

func (p *Pool) unbind(c *Conn) {
	if c.bound && p.bound[c.client] == c {
		delete(p.bound, c.client)
		p.bindingsLike(c.client).add(-1)
		c.backend.unkeep(c)
		c.announceFree()
	}
}

func (c *Conn) announceFree() {
	if c.free != nil {
		close(c.free)
		c.free = nil
	}
}

// keepBound is giveBack's way of making a bound connection idle.
func (p *Pool) keepBound(c *Conn) {
	b := c.backend
	if p.bound[c.client] != c {
		p.retire(c, closedSurplus)
		return
	}
	if len(b.kept) >= maxBound {
		p.retireKept(b)
	}
	b.kept = append(b.kept, c)
	c.announceFree()
}

func (b *backend) unkeep(c *Conn) {
	if i := slices.Index(b.kept, c); i >= 0 {
		b.kept = slices.Delete(b.kept, i, i+1)
	}
}

// retireKept closes the longest idle of b's bound connections, if it has any.
func (p *Pool) retireKept(b *backend) bool {
	if len(b.kept) == 0 {
		return false
	}
	c := b.kept[0]
	c.mu.Lock()
	defer c.mu.Unlock()
	p.retire(c, closedSurplus)
	return true
}

// takeBound returns the place of the connection that is bound to claim's client, if
// there is one. The streams of an HTTP/2 client take turns on it. It is called under
// p.mu, and releases that while it waits.
func (p *Pool) takeBound(claim *Claim) (pl place, err error) {
	var expired <-chan time.Time
	for c := p.bound[claim.Client]; c != nil && err == nil; c = p.bound[claim.Client] {
		if !c.lent {
			return p.occupyBound(c, claim), nil
		}
		if timeout := p.options().QueueTimeout; expired == nil && timeout > 0 {
			expired = time.After(timeout)
		}
		if c.free == nil {
			c.free = make(chan struct{})
		}
		free := c.free
		p.unlock()
		select {
		case <-free:
		case <-claim.Done:
			err = ErrCancelled
		case <-expired:
			p.meters.refusedQueueTimeout.Inc()
			err = ErrOverloaded
		}
		p.mu.Lock()
	}
	return place{}, err
}

// occupyBound lends a bound connection on the place that was kept for it. It returns the
// zero place if other requests have taken them all, and so need its room.
func (p *Pool) occupyBound(c *Conn, claim *Claim) place {
	s, b, now := p.setup.Load(), c.backend, p.now()
	c.mu.Lock()
	defer c.mu.Unlock()
	if !b.running.addBelow(s.MaxConnections) {
		p.retire(c, closedSurplus)
		return place{}
	}
	b.unkeep(c)
	claim.Stream = false
	c.lendAgain(claim, now)
	pl := s.placeAt(b, now)
	pl.bound = c
	return pl
}
