package reactor

import (
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// Quotas are limits on connections that, unlike the ceiling, turn a newcomer away.
// It gets one turn, dismissed as stats.Rejected, in which to be told. 0 is off.
type Quotas struct {
	Served int // connections that are not hijacked
	PerIP  int
	Pause  time.Duration // in accepting, after Served was exceeded
}

// Served returns the number of connections that count toward Quotas.Served.
func (r *Reactor) Served() int64 { return r.quotas.served.Load() }

// Rejected returns the number of connections that have exceeded Quotas.Served.
func (r *Reactor) Rejected() uint32 { return r.quotas.rejected.Load() }

// OverIPQuota reports whether the connection exceeded Quotas.PerIP.
func (c *Conn) OverIPQuota() bool { return c.flags.has(overIPQuota) }

type quotas struct {
	served   atomic.Int64
	rejected atomic.Uint32

	mu   sync.Mutex
	byIP map[[16]byte]int // under mu
}

// admit counts c against the quotas, or marks it with the one that it exceeds.
func (q *quotas) admit(c *Conn) bool {
	limits := &c.loop.reactor.config.Quotas
	if limits.PerIP > 0 {
		if addr, ok := c.RemoteAddr().(*net.TCPAddr); ok && !q.admitIP(c, addr.IP, limits.PerIP) {
			c.flags.set(overIPQuota)
			return false
		}
	}
	if n := q.served.Add(1); limits.Served > 0 && n > int64(limits.Served) {
		q.served.Add(-1)
		q.rejected.Add(1)
		return false
	}
	c.flags.set(countedAsServed)
	return true
}

func (q *quotas) admitIP(c *Conn, ip net.IP, limit int) bool {
	copy(c.ip[:], ip.To16())
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.byIP[c.ip] >= limit {
		return false
	}
	if q.byIP == nil {
		q.byIP = map[[16]byte]int{}
	}
	q.byIP[c.ip]++
	c.flags.set(countedByIP)
	return true
}

// stopServing takes a hijacked or closed connection out of Quotas.Served.
func (q *quotas) stopServing(c *Conn) {
	if c.flags.clear(countedAsServed) {
		q.served.Add(-1)
	}
}

func (q *quotas) release(c *Conn) {
	q.stopServing(c)
	if c.flags.clear(countedByIP) {
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.byIP[c.ip]--; q.byIP[c.ip] == 0 {
			delete(q.byIP, c.ip)
		}
	}
}
