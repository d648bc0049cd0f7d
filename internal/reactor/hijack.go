package reactor

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/stats"
)

// Hijack ends the turn, and gives the connection to user code. It stays under the
// ceiling, and no timeout or eviction touches it.
//
// Reads begin with early, which mu guards. cancel is called when a drain begins,
// and when the client leaves if the reactor watches for that.
func (t *Turn) Hijack(early *buffer.Buffer, mu *sync.Mutex, cancel func()) net.Conn {
	c, l := t.Conn, t.Conn.loop
	c.ClearDeadlines()
	l.reactor.quotas.stopServing(c)
	h := &hijacked{Conn: c.Wire(), conn: c, early: early, mu: mu}
	h.owner = hijacker{cancel, l.reactor.config.Drain.AfterStopping(c.id, cancel)}

	l.mu.Lock()
	defer l.mu.Unlock()
	if t.Conn = nil; l.table.Touch(c.slot, Waiting, clock.Now()) {
		c.end.Store(ending{finishing, stats.Hijacked}.pack())
		c.owner = &h.owner
	} else {
		c.owner = nil
		h.owner.Release()
	}
	return h
}

func (c *Conn) isHijacked() bool { return c.ending() == ending{finishing, stats.Hijacked} }

// A hijacker is the Owner of a hijacked connection.
type hijacker struct {
	cancel     func()
	unregister func() bool
}

func (h *hijacker) Cancel()        { h.cancel() }
func (h *hijacker) InFlight() bool { return true }
func (h *hijacker) Release()       { h.unregister() }

// hijacked is the connection that user code is given.
type hijacked struct {
	net.Conn
	conn   *Conn
	owner  hijacker
	closed atomic.Bool

	mu    *sync.Mutex
	early *buffer.Buffer // under mu
}

// UnsafeConn returns the connection beneath, as that of fasthttp's hijack does.
func (h *hijacked) UnsafeConn() net.Conn { return h.conn.User() }

func (h *hijacked) Read(p []byte) (int, error) {
	if h.closed.Load() {
		return 0, h.conn.OpError("read", net.ErrClosed)
	}
	h.mu.Lock()
	n := h.early.Read(p)
	h.mu.Unlock()
	if n > 0 {
		return n, nil
	}
	return h.Conn.Read(p)
}

func (h *hijacked) Write(p []byte) (int, error) {
	if h.closed.Load() {
		return 0, h.conn.OpError("write", net.ErrClosed)
	}
	return h.Conn.Write(p)
}

func (h *hijacked) SetDeadline(t time.Time) error      { return h.set(h.Conn.SetDeadline, t) }
func (h *hijacked) SetReadDeadline(t time.Time) error  { return h.set(h.Conn.SetReadDeadline, t) }
func (h *hijacked) SetWriteDeadline(t time.Time) error { return h.set(h.Conn.SetWriteDeadline, t) }

func (h *hijacked) set(deadline func(time.Time) error, t time.Time) error {
	if h.closed.Load() {
		return h.conn.OpError("set", net.ErrClosed)
	}
	return deadline(t)
}

// Close gives the connection back to its loop to linger, so that a reset cannot
// destroy the last bytes written.
func (h *hijacked) Close() error {
	c := h.conn
	if h.closed.Swap(true) {
		return nil
	}
	// A write that is blocked holds the lock that close_notify needs.
	_ = c.SetWriteDeadline(time.Unix(1, 0))
	if !c.beginLinger(stats.Hijacked, MaybeInput) {
		c.CloseFor(stats.Hijacked)
		return nil
	}
	h.owner.Release()
	c.post(poller.Readable) // for its first turn of lingering
	return nil
}
