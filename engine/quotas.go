package engine

import (
	"net"
	"sync"
	"sync/atomic"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/stats"
)

// quotas enforces fasthttp's own limits on connections, Concurrency and
// MaxConnsPerIP. Unlike the ceiling, they turn a newcomer away with a reply.
type quotas struct {
	served   atomic.Int64
	rejected atomic.Uint32

	mu   sync.Mutex
	byIP map[[16]byte]int // under mu
}

// admit counts c against the quotas, or marks it with the one that it exceeds.
func (q *quotas) admit(c *conn) bool {
	base := c.loop.server.base
	if base.MaxConnsPerIP > 0 {
		if addr, ok := c.RemoteAddr().(*net.TCPAddr); ok && !q.admitIP(c, addr.IP, base.MaxConnsPerIP) {
			c.status.set(overIPQuota)
			return false
		}
	}
	if n := q.served.Add(1); base.Concurrency > 0 && n > int64(base.Concurrency) {
		q.served.Add(-1)
		q.rejected.Add(1)
		return false
	}
	c.status.set(countedAsServed)
	return true
}

func (q *quotas) admitIP(c *conn, ip net.IP, limit int) bool {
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
	c.status.set(countedByIP)
	return true
}

// stopServing takes a hijacked or closed connection out of Concurrency.
func (q *quotas) stopServing(c *conn) {
	if c.status.clear(countedAsServed) {
		q.served.Add(-1)
	}
}

func (q *quotas) release(c *conn) {
	q.stopServing(c)
	if c.status.clear(countedByIP) {
		q.mu.Lock()
		defer q.mu.Unlock()
		if q.byIP[c.ip]--; q.byIP[c.ip] == 0 {
			delete(q.byIP, c.ip)
		}
	}
}

// turnAway answers a connection that exceeded a quota, in fasthttp's words. A TLS
// client gets no reply, for that would take a handshake.
func (s *session) turnAway() state {
	status, message := fasthttp.StatusServiceUnavailable, "The connection cannot be served because Server.Concurrency limit exceeded"
	if s.conn.status.has(overIPQuota) {
		status, message = fasthttp.StatusTooManyRequests, "The number of connections from your ip exceeds MaxConnsPerIP"
	}
	s.server.log.Warn("connection turned away", "server", s.server.name, "remote", s.conn.RemoteAddr(), "reason", message)
	if s.peer.TLS {
		return s.hangUp(stats.Rejected, atOnce)
	}
	return s.sayAndHangUp(status, message, stats.Rejected)
}
