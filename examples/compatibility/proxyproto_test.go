package compatibility_test

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"

	pires "github.com/pires/go-proxyproto"

	"github.com/fastserve/fastserve/internal/proxyproto"
)

// FuzzProxyHeader wants both parsers to accept the same headers, find the same
// addresses in them, and stop at the same byte.
func FuzzProxyHeader(f *testing.F) {
	const v2 = "\r\n\r\n\x00\r\nQUIT\n"
	for _, seed := range []string{
		"PROXY TCP4 192.0.2.1 192.0.2.9 1111 443\r\nGET",
		"PROXY TCP6 2001:db8::1 ::ffff:192.0.2.9 0 65535\r\n",
		"PROXY UNKNOWN whatever\r\n",
		v2 + "\x20\x00\x00\x00GET",
		v2 + "\x21\x11\x00\x10abcdefghijkl\x04\x00\x01xGET",
		v2 + "\x21\x21\x00\x24" + strings.Repeat("ab", 20),
		v2 + "\x21\x31\x00\xd8" + strings.Repeat("a", 220),
	} {
		f.Add([]byte(seed), uint8(3))
	}
	pires.MaxV2HeaderSize = proxyproto.MaxSize - 16
	f.Fuzz(func(t *testing.T, input []byte, step uint8) {
		ours, rest, err := parseInSteps(input, int(step)+1)
		r := bufio.NewReaderSize(bytes.NewReader(input), len(input))
		theirs, theirErr := pires.Read(r)
		switch {
		case err != nil && theirErr != nil:
		case err == nil && theirErr != nil && bytes.HasPrefix(input, []byte(v2)) && !ours.Source.IsValid():
			// The specification lets a receiver ignore the addresses of a family that it
			// does not serve, and requires that for LOCAL. The other parser checks them.
		case err != nil || theirErr != nil:
			t.Fatalf("ours: %v; theirs: %v", err, theirErr)
		default:
			var want proxyproto.Header
			if source, destination, ok := theirs.TCPAddrs(); ok && theirs.Command.IsProxy() {
				want = proxyproto.Header{Source: unmapped(source), Destination: unmapped(destination)}
			}
			if theirRest, _ := io.ReadAll(r); ours != want || !bytes.Equal(rest, theirRest) {
				t.Fatalf("ours: %v, then %q; theirs: %v, then %q", ours, rest, want, theirRest)
			}
		}
	})
}

func unmapped(a *net.TCPAddr) netip.AddrPort {
	return netip.AddrPortFrom(a.AddrPort().Addr().Unmap(), a.AddrPort().Port())
}

func parseInSteps(input []byte, step int) (h proxyproto.Header, rest []byte, err error) {
	var p proxyproto.Parser
	for p.Need() > 0 {
		n := min(p.Need(), step, len(input))
		if n == 0 {
			return h, nil, io.ErrUnexpectedEOF
		}
		if err := p.Feed(input[:n]); err != nil {
			return h, nil, err
		}
		input = input[n:]
	}
	h, err = p.Header()
	return h, input, err
}
