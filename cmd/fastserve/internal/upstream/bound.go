package upstream

import (
	"net/netip"
	"slices"
	"time"
)

// maxBound limits a backend's idle bound connections where MaxConnections does not.
const maxBound = 4096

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

// bind gives c to a client for good. It is kept for reuse only if it is that
// client's only one.
func (p *Pool) bind(c *Conn, client Client) {
	c.bound, c.client = true, client
	if p.bound[client] == nil && !c.closed {
		p.bound[client] = c
	}
}

// unbind forgets c, which will carry no more requests.
func (p *Pool) unbind(c *Conn) {
	if c.bound && p.bound[c.client] == c {
		delete(p.bound, c.client)
		c.announceFree()
	}
}

func (c *Conn) announceFree() {
	if c.free != nil {
		close(c.free)
		c.free = nil
	}
}

// keepBound is shelve's way of making a bound connection idle.
func (p *Pool) keepBound(c *Conn) {
	b := c.backend
	if p.bound[c.client] != c {
		p.retire(c, closedSurplus)
		return
	}
	if len(b.kept) >= maxBound {
		p.retireOldest(&b.kept)
	}
	b.kept = append(b.kept, c)
	c.announceFree()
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
		if expired == nil && p.opts.QueueTimeout > 0 {
			expired = time.After(p.opts.QueueTimeout)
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

func (p *Pool) occupyBound(c *Conn, claim *Claim) place {
	b, now := c.backend, p.now()
	i := slices.Index(b.kept, c)
	b.kept = slices.Delete(b.kept, i, i+1)
	claim.Stream = false
	c.idleFor, c.reused, c.check = now-c.since, true, checkNow
	if c.resting && c.idleFor < briefly {
		c.check = checkSettled
	}
	c.lend(claim, now)
	b.running++
	return place{backend: b, opts: p.opts, idle: c, rivals: len(p.backends) - 1}
}
