package serve2

import (
	"bytes"
	"errors"
	"net"
	"syscall"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/http2"
)

// keptHandles is how many an idle connection keeps.
const keptHandles = 16

var errNotAConnection = errors.New("an HTTP/2 stream cannot be used as a connection")

// A handle is what RequestCtx.Conn returns for a stream. It has the connection's
// addresses and the stream's deadlines, and is safe for concurrent use.
//
// Like the connection of an HTTP/1 request, one that is kept past its request may come
// to stand for a later request of the same client, and never for another client's.
type handle struct {
	conn   *Conn
	stream *stream // under the connection's lock; nil between requests
	next   *handle // in the free list
}

func (c *Conn) newHandle(st *stream) *handle {
	h := c.handles
	if h == nil {
		return &handle{conn: c, stream: st}
	}
	c.handles, h.stream, h.next = h.next, st, nil
	return h
}

// freeHandle does not reuse one that other goroutines are likely to have.
func (c *Conn) freeHandle(h *handle, reuse bool) {
	if h.stream = nil; reuse {
		c.handles, h.next = h, c.handles
	}
}

func (c *Conn) trimHandles() {
	for h, n := c.handles, 1; h != nil; h, n = h.next, n+1 {
		if n == keptHandles {
			h.next = nil
		}
	}
}

func (h *handle) user() net.Conn {
	if h.conn.conn.IsTLS() {
		return secureHandle{h}
	}
	return h
}

// with calls f under the connection's lock, unless the request is over.
func (h *handle) with(op string, f func(*Conn, *stream) error) error {
	h.conn.mu.Lock()
	defer h.conn.mu.Unlock()
	if h.stream == nil {
		return h.conn.opError(op, net.ErrClosed)
	}
	return f(h.conn, h.stream)
}

func (h *handle) LocalAddr() net.Addr      { return h.conn.conn.LocalAddr() }
func (h *handle) RemoteAddr() net.Addr     { return h.conn.conn.RemoteAddr() }
func (h *handle) Read([]byte) (int, error) { return 0, errNotAConnection }

// SyscallConn offers the socket's descriptor, but not its bytes, which are other streams' too.
func (h *handle) SyscallConn() (syscall.RawConn, error) {
	raw, err := h.conn.conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	return controlOnly{raw}, nil
}

type controlOnly struct{ syscall.RawConn }

func (controlOnly) Read(func(uintptr) bool) error  { return errNotAConnection }
func (controlOnly) Write(func(uintptr) bool) error { return errNotAConnection }

// Write takes the one thing that fasthttp writes to a connection itself: early hints,
// in pieces if they are long.
func (h *handle) Write(p []byte) (int, error) {
	if err := h.with("write", func(c *Conn, st *stream) error {
		hints := append(st.hints, p...) //nolint:gocritic // stored below, if it is incomplete
		switch st.hints = nil; {
		case st.replying || !bytes.HasPrefix(hints, []byte("HTTP/1.1 103 ")):
			return errNotAConnection
		case st.writeErr != nil:
			return c.opError("write", st.writeErr)
		case !bytes.HasSuffix(hints, []byte("\r\n\r\n")):
			st.hints = hints
		case !c.congested(): // otherwise they could not be early
			c.wire.SendHeaders(&st.wire, http2.AppendReply(nil, fasthttp.StatusEarlyHints, hints), false)
			c.flushAside()
		}
		return nil
	}); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Close resets the stream, and leaves the others on its connection alone.
func (h *handle) Close() error {
	return h.with("close", func(c *Conn, st *stream) error {
		c.reset(st, http2.InternalError, errClosed)
		c.flushAside()
		return nil
	})
}

func (h *handle) SetDeadline(t time.Time) error {
	return errors.Join(h.SetReadDeadline(t), h.SetWriteDeadline(t))
}

func (h *handle) SetReadDeadline(t time.Time) error {
	return h.with("set", func(_ *Conn, st *stream) error {
		st.readBy = clock.Deadline(t)
		st.wake()
		return nil
	})
}

func (h *handle) SetWriteDeadline(t time.Time) error {
	return h.with("set", func(c *Conn, st *stream) error {
		if st.writeBy, st.ownWriteBy = clock.Deadline(t), true; st.wire.Pending() > 0 {
			c.timer.wakeAt(c, orNever(st.writeBy))
		}
		return nil
	})
}
