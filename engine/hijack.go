package engine

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/stats"
)

// hijack gives the connection to a handler, on this goroutine. The connection
// keeps its place, and no timeout or eviction touches it.
func (s *session) hijack(handler fasthttp.HijackHandler) state {
	if err := s.flush(); err != nil {
		return s.failedWrite(err)
	}
	c, ctx := s.conn, s.ctx
	c.report(fasthttp.StateHijacked)
	h := s.handOver(ctx.Cancel)
	if s.stream == nil {
		s.in.Shrink()
	}
	defer c.contain(ctx.Retire)
	handler(h)
	if !s.server.base.KeepHijackedConns {
		_ = h.Close()
	}
	return hosting
}

// handOver takes the connection out of the engine's care. cancel is called when a
// drain begins, and when the client leaves if the server watches for that.
func (s *session) handOver(cancel func()) *hijacked {
	c := s.conn
	s.tally.Flush()
	s.releaseMemory()
	s.trim()
	c.clearDeadlines()
	c.status.set(isHijacked)
	s.server.quotas.stopServing(c)
	h := &hijacked{prefixed: prefixed{Conn: c.wire(), early: &s.in}, conn: c}
	if s.stream != nil {
		h.mu = &s.stream.mu // the handler may go on reading the body
	} else {
		h.mu = new(sync.Mutex)
	}
	unregister := context.AfterFunc(s.server.drain.stopping, cancel)
	s.lend(guest{finish: func(stats.Reason) { cancel() }, left: func() { unregister() }})
	return h
}

// hijacked is the connection that a hijack handler is given.
type hijacked struct {
	prefixed
	conn   *conn
	closed atomic.Bool
}

// UnsafeConn returns the connection beneath, as that of fasthttp's hijack does.
func (h *hijacked) UnsafeConn() net.Conn { return h.conn.user() }

func (h *hijacked) Read(p []byte) (int, error) {
	if h.closed.Load() {
		return 0, h.conn.opError("read", net.ErrClosed)
	}
	return h.prefixed.Read(p)
}

func (h *hijacked) Write(p []byte) (int, error) {
	if h.closed.Load() {
		return 0, h.conn.opError("write", net.ErrClosed)
	}
	return h.Conn.Write(p)
}

func (h *hijacked) SetDeadline(t time.Time) error      { return h.set(h.Conn.SetDeadline, t) }
func (h *hijacked) SetReadDeadline(t time.Time) error  { return h.set(h.Conn.SetReadDeadline, t) }
func (h *hijacked) SetWriteDeadline(t time.Time) error { return h.set(h.Conn.SetWriteDeadline, t) }

func (h *hijacked) set(deadline func(time.Time) error, t time.Time) error {
	if h.closed.Load() {
		return h.conn.opError("set", net.ErrClosed)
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
	if !c.beginLinger(stats.Hijacked, politely) {
		c.close(stats.Hijacked)
		return nil
	}
	now := clock.Now()
	c.loop.mu.Lock()
	c.events |= poller.Readable // there may be input whose event a reader has taken
	c.loop.park(c, lingering, now)
	c.loop.unlock()
	return nil
}
