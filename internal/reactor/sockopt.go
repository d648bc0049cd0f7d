package reactor

import (
	"errors"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/socket"
)

// The methods here give handlers the socket, as those of a *net.TCPConn do.

// SyscallConn makes Conn a syscall.Conn. It fails if the listener hides the socket.
func (c *Conn) SyscallConn() (syscall.RawConn, error) {
	w := c.wrapped()
	if w == nil {
		return rawConn{c}, nil
	}
	if sock, ok := w.beneathTLS().(syscall.Conn); ok {
		return sock.SyscallConn()
	}
	return nil, errors.ErrUnsupported
}

// control calls f with the descriptor, which stays open meanwhile.
func (c *Conn) control(f func(fd int) error) error {
	if c.wrapped() == nil {
		return c.fd.Control(f)
	}
	raw, err := c.SyscallConn()
	if err != nil {
		return err
	}
	return socket.Control(raw, f)
}

func setOption[T bool | int | net.KeepAliveConfig](c *Conn, set func(int, T) error, value T) error {
	return c.OpError("set", c.control(func(fd int) error { return set(fd, value) }))
}

// SetNoDelay is that of a *net.TCPConn.
func (c *Conn) SetNoDelay(on bool) error { return setOption(c, socket.SetNoDelay, on) }

// SetLinger is that of a *net.TCPConn.
func (c *Conn) SetLinger(seconds int) error { return setOption(c, socket.SetLinger, seconds) }

// SetReadBuffer is that of a *net.TCPConn.
func (c *Conn) SetReadBuffer(size int) error { return setOption(c, socket.SetReadBuffer, size) }

// SetWriteBuffer is that of a *net.TCPConn.
func (c *Conn) SetWriteBuffer(size int) error { return setOption(c, socket.SetWriteBuffer, size) }

// SetKeepAlive is that of a *net.TCPConn.
func (c *Conn) SetKeepAlive(on bool) error { return setOption(c, socket.SetKeepAlive, on) }

// SetKeepAlivePeriod is that of a *net.TCPConn.
func (c *Conn) SetKeepAlivePeriod(idle time.Duration) error {
	return setOption(c, socket.SetProbes, net.KeepAliveConfig{Idle: idle, Interval: -1, Count: -1})
}

// SetKeepAliveConfig is that of a *net.TCPConn.
func (c *Conn) SetKeepAliveConfig(config net.KeepAliveConfig) error {
	if err := c.SetKeepAlive(config.Enable); err != nil {
		return err
	}
	return setOption(c, socket.SetProbes, config)
}

// rawConn is the syscall.RawConn of a polled socket.
type rawConn struct{ conn *Conn }

func (r rawConn) Control(f func(fd uintptr)) error {
	return r.conn.OpError("raw-control", r.conn.fd.Control(func(fd int) error { f(uintptr(fd)); return nil }))
}

func (r rawConn) Read(f func(fd uintptr) bool) error {
	return r.conn.OpError("raw-read", r.repeat(reading, f))
}

func (r rawConn) Write(f func(fd uintptr) bool) error {
	r.conn.flushDeferred()
	if err := r.conn.watchWrites(); err != nil {
		return r.conn.OpError("raw-write", err)
	}
	return r.conn.OpError("raw-write", r.repeat(writing, f))
}

// repeat calls f each time that the socket may be ready, until it reports true.
func (r rawConn) repeat(d direction, f func(fd uintptr) bool) error {
	c := r.conn
	lock := &c.blockingState().locks[d]
	lock.Lock()
	defer lock.Unlock()
	for done := false; !c.expired(d); {
		if err := c.fd.Control(func(fd int) error { done = f(uintptr(fd)); return nil }); err != nil || done {
			return err
		}
		if err := c.await(d, clock.Never); err != nil {
			return err
		}
	}
	return os.ErrDeadlineExceeded
}
