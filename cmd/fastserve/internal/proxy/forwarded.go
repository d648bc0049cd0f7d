package proxy

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"slices"
)

// trustedPeers are the clients that may speak for others.
type trustedPeers struct {
	ranges []netip.Prefix
	unix   bool
}

func parseTrustedPeers(list []string) (trustedPeers, error) {
	var t trustedPeers
	for _, s := range list {
		if s == "unix" {
			t.unix = true
		} else if addr, err := netip.ParseAddr(s); err == nil {
			addr = addr.Unmap()
			t.ranges = append(t.ranges, netip.PrefixFrom(addr, addr.BitLen()))
		} else if prefix, err := netip.ParsePrefix(s); err == nil {
			t.ranges = append(t.ranges, prefix)
		} else {
			return t, fmt.Errorf(`%q is not an IP address, a range like 10.0.0.0/8, or "unix"`, s)
		}
	}
	return t, nil
}

// forwarded decides what a backend is told about the origin of one request.
type forwarded struct {
	peer    netip.Addr // not valid on a Unix socket
	trusted bool

	// What a trusted peer has said.
	chain             []byte
	hasHost, hasProto bool
}

func newForwarded(peer net.Addr, trusted *trustedPeers) forwarded {
	switch peer := peer.(type) {
	case *net.TCPAddr:
		addr := peer.AddrPort().Addr().Unmap().WithZone("")
		inRange := func(r netip.Prefix) bool { return r.Contains(addr) }
		return forwarded{peer: addr, trusted: slices.ContainsFunc(trusted.ranges, inRange)}
	case *net.UnixAddr:
		return forwarded{trusted: trusted.unix}
	}
	return forwarded{}
}

// intercept reports whether a field must not be copied as it is.
func (f *forwarded) intercept(name, value []byte) bool {
	if first := name[0]; first != 'X' && first != 'F' {
		return false
	}
	if bytes.IndexByte(name, '_') >= 0 {
		// CGI-style backends read "_" as "-", and a proxy in front that cleans
		// up the one spelling may well pass on the other.
		return claimsOrigin(bytes.ReplaceAll(name, []byte("_"), []byte("-")))
	}
	if !f.trusted {
		return claimsOrigin(name)
	}
	switch string(name) {
	case "X-Forwarded-For":
		if len(f.chain) > 0 {
			f.chain = append(append(f.chain, ", "...), value...)
		} else {
			f.chain = slices.Clip(value) // so that appending copies it
		}
		return true
	case "X-Forwarded-Host":
		f.hasHost = true
	case "X-Forwarded-Proto":
		f.hasProto = true
	}
	return false
}

func claimsOrigin(name []byte) bool {
	return hasPrefixFold(name, "X-Forwarded-") ||
		bytes.EqualFold(name, []byte("Forwarded")) || bytes.EqualFold(name, []byte("X-Real-IP"))
}

func (f *forwarded) appendFields(dst, host []byte, secure bool) []byte {
	if f.peer.IsValid() {
		dst = append(dst, "X-Forwarded-For: "...)
		if len(f.chain) > 0 {
			dst = append(append(dst, f.chain...), ", "...)
		}
		dst = append(f.peer.AppendTo(dst), "\r\n"...)
	} else if len(f.chain) > 0 {
		dst = appendField(dst, "X-Forwarded-For", f.chain)
	}
	if !f.hasHost && len(host) > 0 {
		dst = appendField(dst, "X-Forwarded-Host", host)
	}
	switch {
	case f.hasProto:
		return dst
	case secure:
		return appendField(dst, "X-Forwarded-Proto", "https")
	default:
		return appendField(dst, "X-Forwarded-Proto", "http")
	}
}
