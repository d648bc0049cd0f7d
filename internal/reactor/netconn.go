package reactor

import (
	"cmp"
	"errors"
	"net"
	"os"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

// The methods here make Conn a net.Conn, for handlers, hijackers and crypto/tls.
// They block the calling goroutine and no other, and fail once the connection has
// closed, whoever has its descriptor's number by then.

func (c *Conn) Read(p []byte) (int, error) {
	b := c.blockingState()
	b.locks[reading].Lock()
	defer b.locks[reading].Unlock()
	for {
		if c.expired(reading) {
			return 0, c.OpError("read", os.ErrDeadlineExceeded)
		}
		n, err := c.tryRead(p)
		if !socket.WouldBlock(err) {
			return n, c.OpError("read", err)
		}
		if err := c.await(reading, clock.Never); err != nil {
			return 0, c.OpError("read", err)
		}
	}
}

func (c *Conn) Write(p []byte) (int, error) {
	b := c.blockingState()
	b.locks[writing].Lock()
	defer b.locks[writing].Unlock()
	// Early hints must not overtake the replies to earlier requests.
	if deferred := c.deferred.Swap(nil); deferred != nil {
		defer deferred.Release()
		if _, err := c.write(deferred.Bytes()); err != nil {
			c.CloseFor(WriteFailure(err)) // or the next reply would follow half of one
			return 0, err
		}
	}
	return c.write(p)
}

// Close closes the connection on behalf of user code.
func (c *Conn) Close() error {
	if c.IsClosed() {
		return c.OpError("close", net.ErrClosed)
	}
	if c.deferred.Load() != nil {
		c.flushDeferred()
	}
	c.CloseFor(cmp.Or(c.ending().why, stats.Handler))
	return nil
}

// CloseWrite shuts the sending side, as that of a *net.TCPConn does.
func (c *Conn) CloseWrite() error {
	w := c.wrapped()
	if w == nil {
		return c.OpError("close", c.fd.CloseWrite())
	}
	if half, ok := w.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// SetDeadline sets both deadlines.
func (c *Conn) SetDeadline(t time.Time) error {
	if err := c.SetReadDeadline(t); err != nil {
		return err
	}
	return c.SetWriteDeadline(t)
}

// SetReadDeadline also ends a read that is blocked.
func (c *Conn) SetReadDeadline(t time.Time) error {
	return c.setDeadline(reading, clock.Deadline(t))
}

// SetWriteDeadline also ends a write that is blocked.
func (c *Conn) SetWriteDeadline(t time.Time) error {
	if w := c.wrapped(); w != nil {
		return w.SetWriteDeadline(t)
	}
	return c.setDeadline(writing, clock.Deadline(t))
}

// HasDeadlines reports whether one has been set on the Conn itself.
func (c *Conn) HasDeadlines() bool { return c.deadline(reading)|c.deadline(writing) != 0 }

// ClearDeadlines withdraws the deadlines, those of a wrapped connection too.
func (c *Conn) ClearDeadlines() {
	_, _ = c.setDeadline(reading, 0), c.setDeadline(writing, 0)
	if w := c.wrapped(); w != nil {
		w.clearDeadlines()
	}
}
