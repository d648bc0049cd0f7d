package engine

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

// layers is what lies between HTTP and a connection that is not simply cleartext
// on a polled socket. Its pointers are immutable.
type layers struct {
	foreign *foreign // in place of the descriptor, or nil
	tls     *tls.Conn
	records *recordConn // beneath tls
	user    net.Conn    // tls, or else the foreign listener's connection
	secured bool        // runner only: the handshake is over
}

func (c *conn) foreign() *foreign {
	if c.layers == nil {
		return nil
	}
	return c.layers.foreign
}

// user returns the connection that handlers and hooks are given.
func (c *conn) user() net.Conn {
	if c.layers == nil {
		return c
	}
	return c.layers.user
}

// wire returns the connection that carries HTTP: c, or the TLS on top of it.
func (c *conn) wire() net.Conn {
	if c.layers == nil || c.layers.tls == nil {
		return c
	}
	return c.layers.tls
}

func (c *conn) peerLeft() bool {
	if f := c.foreign(); f != nil {
		return f.ended()
	}
	return c.fd.PeerLeft()
}

// sending reports whether the kernel is known to hold part of a reply still.
func (c *conn) sending() (sending bool) {
	f := c.foreign()
	if f == nil {
		return c.fd.Sending()
	}
	if sock, ok := f.Conn.(syscall.Conn); ok {
		if raw, err := sock.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { sending = socket.Sending(fd) })
		}
	}
	return sending
}

// tryRead reads what has arrived, or returns socket.ErrWouldBlock.
func (c *conn) tryRead(p []byte) (int, error) {
	if f := c.foreign(); f != nil {
		return f.read(p)
	}
	return c.fd.Read(p)
}

// The methods below make conn a net.Conn, for handlers, hijackers, crypto/tls and
// net/http. They block the calling goroutine and no other, and fail once the
// connection has closed, whoever has its descriptor's number by then.

func (c *conn) Read(p []byte) (int, error) {
	b := c.blockingState()
	b.turns[reading].Lock()
	defer b.turns[reading].Unlock()
	for {
		if c.expired(reading) {
			return 0, c.opError("read", os.ErrDeadlineExceeded)
		}
		n, err := c.tryRead(p)
		if !socket.WouldBlock(err) {
			return n, c.opError("read", err)
		}
		if err := c.await(reading, clock.Never); err != nil {
			return 0, c.opError("read", err)
		}
	}
}

func (c *conn) Write(p []byte) (int, error) {
	if c.status.has(multiplexing) {
		// net/http writes whenever it has no other frame queued. Letting the other
		// streams run first puts their frames in its next write together.
		c.yield()
	}
	b := c.blockingState()
	b.turns[writing].Lock()
	defer b.turns[writing].Unlock()
	// Early hints must not overtake the replies to earlier requests.
	if held := c.held.Swap(nil); held != nil {
		defer held.Release()
		if _, err := c.write(held.Bytes()); err != nil {
			c.close(writeFailure(err)) // or the next reply would follow half of one
			return 0, err
		}
	}
	return c.write(p)
}

func (c *conn) write(p []byte) (int, error) {
	if f := c.foreign(); f != nil {
		return f.write(p)
	}
	n, err := c.keepWriting(int64(len(p)), func(done int64) (int, error) { return c.fd.Write(p[done:], nil, false) })
	return int(n), c.opError("write", err)
}

func (c *conn) Close() error {
	if c.status.has(isClosed) {
		return c.opError("close", net.ErrClosed)
	}
	if c.held.Load() != nil {
		c.flushHeld()
	}
	c.loop.mu.Lock()
	why := stats.Handler
	switch {
	case c.status.has(isHijacked):
		why = stats.Hijacked
	case c.dismissal != stats.None:
		why = c.dismissal
	case c.hosted: // net/http is following the client's lead
		why = stats.Client
	}
	c.loop.mu.Unlock()
	c.close(why)
	return nil
}

// CloseWrite shuts the sending side, as that of a *net.TCPConn does.
func (c *conn) CloseWrite() error {
	f := c.foreign()
	if f == nil {
		return c.opError("close", c.fd.CloseWrite())
	}
	if half, ok := f.Conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

func (c *conn) resetOnClose() {
	if f := c.foreign(); f == nil {
		c.fd.ResetOnClose()
	} else if tcp, ok := f.Conn.(interface{ SetLinger(int) error }); ok {
		_ = tcp.SetLinger(0)
	}
}

func (c *conn) setPeer(peer netip.AddrPort) {
	c.ip, c.port = peer.Addr().As16(), peer.Port()
	if peer.Addr().Zone() != "" {
		c.remote.Store(net.TCPAddrFromAddrPort(peer))
	}
}

// unnamedPeer is what package net calls the client of a Unix socket.
var unnamedPeer = &net.UnixAddr{Name: "@", Net: "unix"}

func (c *conn) RemoteAddr() net.Addr {
	if f := c.foreign(); f != nil {
		return f.RemoteAddr()
	}
	if _, ok := c.listener.addr.(*net.UnixAddr); ok {
		return unnamedPeer
	}
	if c.remote.Load() == nil {
		c.remote.CompareAndSwap(nil, net.TCPAddrFromAddrPort(netip.AddrPortFrom(netip.AddrFrom16(c.ip).Unmap(), c.port)))
	}
	return c.remote.Load()
}

func (c *conn) LocalAddr() net.Addr {
	if f := c.foreign(); f != nil {
		return f.LocalAddr()
	}
	if tcp, ok := c.listener.addr.(*net.TCPAddr); ok && tcp.IP.IsUnspecified() {
		if addr := c.fd.LocalAddr(); addr != nil {
			return addr
		}
	}
	return c.listener.addr
}

func (c *conn) SetDeadline(t time.Time) error {
	if err := c.SetReadDeadline(t); err != nil {
		return err
	}
	return c.SetWriteDeadline(t)
}

func (c *conn) SetReadDeadline(t time.Time) error {
	return c.setDeadline(reading, clock.Deadline(t))
}

func (c *conn) SetWriteDeadline(t time.Time) error {
	if f := c.foreign(); f != nil {
		return f.SetWriteDeadline(t)
	}
	return c.setDeadline(writing, clock.Deadline(t))
}

// opError dresses an error as package net would.
func (c *conn) opError(op string, err error) error {
	if _, dressed := err.(*net.OpError); err == nil || err == io.EOF || dressed { //nolint:errorlint // io.EOF must stay bare
		return err
	}
	return &net.OpError{Op: op, Net: c.LocalAddr().Network(), Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: err}
}

func isTimeout(err error) bool {
	netErr, ok := errors.AsType[interface {
		error
		Timeout() bool
	}](err)
	return ok && netErr.Timeout()
}

// isGone reports whether err means that the connection can carry nothing more.
func isGone(err error) bool {
	_, op := errors.AsType[*net.OpError](err)
	_, call := errors.AsType[*os.SyscallError](err)
	return (op || call) && !errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, net.ErrClosed) || errors.Is(err, io.ErrClosedPipe)
}

// writeFailure returns the reason to close for a reply that could not be sent.
func writeFailure(err error) stats.Reason {
	switch {
	case isGone(err):
		return stats.Client
	case isTimeout(err):
		return stats.WriteTimeout
	}
	return stats.Error
}
