package engine

import (
	"net"
	"sync"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/stats"
)

// A guest is a hijacker or net/http, which has a connection in place of the runners.
// Its functions are called under loop.mu, and must not block.
type guest struct {
	finish func(stats.Reason) // asks it to
	left   func()             // the connection has closed, or come back to linger
}

// lend gives the session's connection to a guest.
func (s *session) lend(g guest) {
	c := s.conn
	c.loop.mu.Lock()
	defer c.loop.mu.Unlock()
	c.session, c.hosted, c.blockingState().guest = nil, true, g
	if !c.loop.table.Touch(c.slot, hosting, s.now) {
		c.dismissGuest()
	}
}

// dismissGuest ends the stay of the guest, if there is one. The caller holds loop.mu.
func (c *conn) dismissGuest() {
	if c.hosted {
		b := c.blocking.Load()
		b.guest.left()
		c.hosted, b.guest = false, guest{}
	}
}

// prefixed is a connection from which some of a guest's bytes were read too early.
type prefixed struct {
	net.Conn
	mu    *sync.Mutex
	early *buffer.Buffer // under mu
}

func (p *prefixed) Read(b []byte) (int, error) {
	p.mu.Lock()
	n := p.early.Read(b)
	p.mu.Unlock()
	if n > 0 {
		return n, nil
	}
	return p.Conn.Read(b)
}
