package proxyproto

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
)

// Peers are those who may speak for others. The zero value has none.
type Peers struct {
	ranges []netip.Prefix
	unix   bool
}

// ParsePeers takes IP addresses, ranges of them, and "unix" for every client of a
// Unix socket.
func ParsePeers(list ...string) (Peers, error) {
	var p Peers
	for _, s := range list {
		if s == "unix" {
			p.unix = true
		} else if ip, err := netip.ParseAddr(s); err == nil {
			p.ranges = append(p.ranges, netip.PrefixFrom(ip.Unmap(), ip.Unmap().BitLen()))
		} else if prefix, err := netip.ParsePrefix(s); err == nil {
			p.ranges = append(p.ranges, prefix)
		} else {
			return Peers{}, fmt.Errorf(`%q is not an IP address, a range like 10.0.0.0/8, or "unix"`, s)
		}
	}
	return p, nil
}

// Empty reports whether there are none.
func (p *Peers) Empty() bool { return len(p.ranges) == 0 && !p.unix }

// Contains reports whether a connection's remote address is among them.
func (p *Peers) Contains(peer net.Addr) bool {
	switch peer := peer.(type) {
	case *net.TCPAddr:
		return p.ContainsIP(peer.AddrPort().Addr())
	case *net.UnixAddr:
		return p.unix
	}
	return false
}

// ContainsIP reports whether an address is among them.
func (p *Peers) ContainsIP(ip netip.Addr) bool {
	ip = ip.Unmap().WithZone("")
	return slices.ContainsFunc(p.ranges, func(r netip.Prefix) bool { return r.Contains(ip) })
}
