package reactor

import (
	"io"
	"net"
	"net/netip"
)

// unnamedPeer is what package net calls the client of a Unix socket.
var unnamedPeer = &net.UnixAddr{Name: "@", Net: "unix"}

func (c *Conn) setPeer(peer netip.AddrPort) {
	c.ip, c.port = peer.Addr().As16(), peer.Port()
	if peer.Addr().Zone() != "" {
		c.remote.Store(net.TCPAddrFromAddrPort(peer))
	}
}

// RemoteAddr returns the client's address.
func (c *Conn) RemoteAddr() net.Addr {
	if p := c.proxied; p != nil && p.remote.Load() != nil {
		return p.remote.Load()
	}
	if w := c.wrapped(); w != nil {
		return w.RemoteAddr()
	}
	if c.listener.isUnix() {
		return unnamedPeer
	}
	if c.remote.Load() == nil {
		c.remote.CompareAndSwap(nil, net.TCPAddrFromAddrPort(netip.AddrPortFrom(netip.AddrFrom16(c.ip).Unmap(), c.port)))
	}
	return c.remote.Load()
}

// LocalAddr returns the address that the client connected to.
func (c *Conn) LocalAddr() net.Addr {
	if p := c.proxied; p != nil && p.local.Load() != nil {
		return p.local.Load()
	}
	if w := c.wrapped(); w != nil {
		return w.LocalAddr()
	}
	if tcp, ok := c.listener.addr.(*net.TCPAddr); ok && tcp.IP.IsUnspecified() {
		if addr := c.fd.LocalAddr(); addr != nil {
			return addr
		}
	}
	return c.listener.addr
}

// OpError adds the connection's addresses to an error, as package net would.
func (c *Conn) OpError(op string, err error) error {
	if _, dressed := err.(*net.OpError); err == nil || err == io.EOF || dressed { //nolint:errorlint // io.EOF must stay bare
		return err
	}
	return &net.OpError{Op: op, Net: c.LocalAddr().Network(), Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: err}
}
