package proxy

import (
	"bytes"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/panjf2000/gnet/v2/pkg/bs"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/proxyproto"
)

// TrustedPeers are the clients that may speak for others.
type TrustedPeers struct{ peers proxyproto.Peers }

// ParseTrustedPeers reads a list such as Config.TrustedProxies.
func ParseTrustedPeers(list []string) (TrustedPeers, error) {
	peers, err := proxyproto.ParsePeers(list...)
	return TrustedPeers{peers}, err
}

// ClientAddr returns the address of a request's client, as far as trusted proxies vouch
// for it. It is not valid if the peer is on a Unix socket and has named none.
func (t *TrustedPeers) ClientAddr(ctx *fasthttp.RequestCtx) netip.Addr {
	f := newForwarded(ctx.RemoteAddr(), t)
	if !f.trusted {
		return f.peer
	}
	lines := make([][]byte, 0, 4) // on the stack, for the gate asks on each request
	for name, value := range fieldsIn(ctx.Request.Header.RawHeaders()) {
		if http1.Is(name, "x-forwarded-for") {
			lines = append(lines, value)
		}
	}
	// It is the nearest address that is not a trusted proxy's. Those beyond it are
	// whatever that client cared to write.
	addr := f.peer
	for _, chain := range slices.Backward(lines) {
		for comma := len(chain); comma >= 0; {
			chain = chain[:comma]
			comma = bytes.LastIndexByte(chain, ',')
			next, ok := parseHop(trimSpace(chain[comma+1:]))
			if !ok {
				return addr
			}
			if addr = next; !t.peers.ContainsIP(addr) {
				return addr
			}
		}
	}
	return addr
}

// forwarded decides what a backend is told about the origin of one request.
type forwarded struct {
	peer    netip.Addr // not valid on a Unix socket
	trusted bool

	// What a trusted peer has said.
	chain             []byte
	hasHost, hasProto bool
}

func newForwarded(peer net.Addr, trusted *TrustedPeers) forwarded {
	f := forwarded{trusted: trusted.peers.Contains(peer)}
	if tcp, ok := peer.(*net.TCPAddr); ok {
		f.peer = tcp.AddrPort().Addr().Unmap().WithZone("")
	}
	return f
}

// intercept reports whether a field must not be copied as it is.
func (f *forwarded) intercept(name, value []byte) bool {
	if first := name[0] | 0x20; first != 'x' && first != 'f' {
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
	switch {
	case http1.Is(name, "x-forwarded-for"):
		if len(f.chain) > 0 {
			f.chain = append(append(f.chain, ", "...), value...)
		} else {
			f.chain = slices.Clip(value) // so that appending copies it
		}
		return true
	case http1.Is(name, "x-forwarded-host"):
		f.hasHost = true
	case http1.Is(name, "x-forwarded-proto"):
		f.hasProto = true
	}
	return false
}

func claimsOrigin(name []byte) bool {
	return hasPrefixFold(name, "x-forwarded-") || http1.Is(name, "forwarded") || http1.Is(name, "x-real-ip")
}

// parseHop reads an address, to which some proxies add the port. It goes by the shape
// first, since a parse that fails allocates.
func parseHop(hop []byte) (addr netip.Addr, ok bool) {
	s := bs.BytesToString(hop) // nothing keeps it
	switch colons := strings.Count(s, ":"); {
	case colons == 1 || strings.HasPrefix(s, "["):
		withPort, _ := netip.ParseAddrPort(s)
		addr = withPort.Addr()
	case colons > 0 || strings.Contains(s, "."): // and not a word such as "unknown"
		addr, _ = netip.ParseAddr(s)
	}
	return addr.Unmap().WithZone(""), addr.IsValid()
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
