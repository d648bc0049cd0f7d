package reactor

import (
	"crypto/tls"
	"net"

	"github.com/fastserve/fastserve/internal/socket"
)

// A transport is what lies between the protocol and a connection that is not
// simply cleartext on a polled socket. Its pointers are immutable.
type transport struct {
	wrapped *wrapped // in place of the descriptor, or nil
	tls     *tls.Conn
	records *recordConn // beneath tls
	user    net.Conn    // tls, or else the wrapped connection
	secured bool        // runner only: the handshake is over
}

// Bare reports whether the connection is cleartext on a polled socket.
func (c *Conn) Bare() bool { return c.transport == nil }

func (c *Conn) wrapped() *wrapped {
	if c.transport == nil {
		return nil
	}
	return c.transport.wrapped
}

// TLS returns the TLS that the reactor has put on the connection, or nil.
func (c *Conn) TLS() *tls.Conn {
	if c.transport == nil {
		return nil
	}
	return c.transport.tls
}

// IsTLS reports whether the connection has TLS, from the reactor or its listener.
func (c *Conn) IsTLS() bool {
	return c.transport != nil && (c.transport.tls != nil || c.transport.wrapped.secure != nil)
}

// User returns the connection that handlers and hooks are given.
func (c *Conn) User() net.Conn {
	if c.transport == nil {
		return c
	}
	return c.transport.user
}

// Wire returns the connection that carries the protocol: c, or the TLS on top of it.
func (c *Conn) Wire() net.Conn {
	if secure := c.TLS(); secure != nil {
		return secure
	}
	return c
}

// PeerLeft reports whether the client has closed, half-closed or reset.
func (c *Conn) PeerLeft() bool {
	if w := c.wrapped(); w != nil {
		return w.ended() || w.sock != nil && w.sock.PeerLeft()
	}
	return c.fd.PeerLeft()
}

// WatchPeer has the client's leaving noticed while no turn is reading. A polled
// socket needs no help with that.
func (c *Conn) WatchPeer() {
	if w := c.wrapped(); w != nil && w.sock == nil {
		w.watch()
	}
}

// Unacknowledged returns the bytes that the kernel is known to hold for the client.
func (c *Conn) Unacknowledged() (n int) {
	_ = c.control(func(fd int) error { n = socket.Unacknowledged(fd); return nil })
	return n
}

// Sending reports whether the kernel is known to hold part of a reply still.
func (c *Conn) Sending() bool { return c.Unacknowledged() > 1 } // a FIN counts as one

// tryRead reads what has arrived, or returns socket.ErrWouldBlock.
func (c *Conn) tryRead(p []byte) (int, error) {
	if w := c.wrapped(); w != nil {
		return w.read(p)
	}
	return c.fd.Read(p)
}
