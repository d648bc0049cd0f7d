// Package proxyproto parses the header by which a TCP load balancer says whose
// connection it is passing on: versions 1 and 2 of HAProxy's PROXY protocol. It has
// no I/O and no clock.
package proxyproto

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"strconv"
	"strings"
)

const (
	v1Signature = "PROXY "
	v1Shortest  = len("PROXY UNKNOWN\r\n")
	v1Longest   = 107

	v2Signature = "\r\n\r\n\x00\r\nQUIT\n"
	v2Fixed     = len(v2Signature) + 4 // with the command, the family and the length

	// MaxSize bounds a header. Version 2 allows 64 KiB, for extensions; the largest
	// in use, a client's certificate, fits in a few.
	MaxSize = 16 << 10
)

// The ways in which a header can be wrong.
var (
	ErrMissing   = errors.New("the connection does not begin with a PROXY header")
	ErrMalformed = errors.New("the PROXY header is malformed")
	ErrTooLong   = errors.New("the PROXY header is too long")
)

// A Header is the two ends of the client's own connection. Both are zero if the
// balancer speaks for itself, or for a client that did not come by TCP.
type Header struct{ Source, Destination netip.AddrPort }

// A Parser takes a header in pieces, and never asks for a byte that follows it. Its
// zero value is ready. It keeps no extensions, so its size is all that it costs.
type Parser struct {
	start [v1Longest]byte
	seen  int
	size  int // of the whole header, once that is known
}

// Need returns how many more bytes are sure to be the header's. At 0 it is complete.
func (p *Parser) Need() int {
	switch {
	case p.size > 0:
		return p.size - p.seen
	case p.seen < v1Shortest:
		return v1Shortest - p.seen
	case p.start[0] == v2Signature[0]:
		return v2Fixed - p.seen
	case p.start[p.seen-1] == '\r':
		return 1
	}
	return len("\r\n")
}

// Feed takes up to Need bytes. It fails as soon as they cannot begin a header, and
// the parser must not be used after that.
func (p *Parser) Feed(b []byte) error {
	copy(p.start[min(p.seen, len(p.start)):], b)
	if p.seen += len(b); p.size > 0 {
		return nil
	}
	switch start := p.start[:min(p.seen, len(p.start))]; {
	case agrees(start, v2Signature):
		if p.seen == v2Fixed {
			p.size = v2Fixed + int(binary.BigEndian.Uint16(start[v2Fixed-2:]))
		}
		if p.size > MaxSize {
			return ErrTooLong
		}
	case !agrees(start, v1Signature):
		return ErrMissing
	case p.seen > v1Longest:
		return ErrTooLong
	case strings.HasSuffix(string(start[max(0, p.seen-2):]), "\r\n"):
		p.size = p.seen
	case strings.IndexByte(string(start[p.seen-len(b):]), '\n') >= 0:
		return ErrMalformed
	}
	return nil
}

// agrees reports whether b and the signature are the same as far as both go.
func agrees(b []byte, signature string) bool {
	n := min(len(b), len(signature))
	return string(b[:n]) == signature[:n]
}

// Header returns what a complete header says.
func (p *Parser) Header() (Header, error) {
	if p.start[0] == v2Signature[0] {
		return parseV2(p.start[:min(p.size, len(p.start))])
	}
	return parseV1(string(p.start[len(v1Signature) : p.size-len("\r\n")]))
}

func parseV1(line string) (Header, error) {
	fields := strings.Split(line, " ")
	switch family := fields[0]; {
	case family == "UNKNOWN" && !strings.Contains(line, "\n"):
		return Header{}, nil
	case len(fields) == 5 && (family == "TCP4" || family == "TCP6"):
		source, okSource := parseEnd(fields[1], fields[3], family == "TCP4")
		destination, okDestination := parseEnd(fields[2], fields[4], family == "TCP4")
		if okSource && okDestination {
			return Header{source, destination}, nil
		}
	}
	return Header{}, ErrMalformed
}

// parseEnd refuses leading zeros, as the specification does, lest they be read as octal.
func parseEnd(host, port string, v4 bool) (netip.AddrPort, bool) {
	ip, err := netip.ParseAddr(host)
	if err != nil || ip.Is4() != v4 || ip.Zone() != "" {
		return netip.AddrPort{}, false
	}
	n, err := strconv.ParseUint(port, 10, 16)
	return netip.AddrPortFrom(ip.Unmap(), uint16(n)), err == nil && (port[0] != '0' || port == "0")
}

func parseV2(b []byte) (Header, error) {
	const (
		local, proxy      = 0x20, 0x21 // with the version
		inet, inet6, unix = 1, 2, 3
		stream, datagram  = 1, 2
	)
	command, family, transport := b[12], b[13]>>4, b[13]&0xf
	switch {
	case command == local:
		return Header{}, nil
	case command != proxy || family > unix || transport > datagram:
		return Header{}, ErrMalformed
	case transport == stream && family == inet:
		return parseEnds(b[v2Fixed:], 4)
	case transport == stream && family == inet6:
		return parseEnds(b[v2Fixed:], 16)
	}
	return Header{}, nil
}

// parseEnds reads two addresses of the given width, and then their ports.
func parseEnds(b []byte, width int) (Header, error) {
	if len(b) < 2*width+4 {
		return Header{}, ErrMalformed
	}
	end := func(i int) netip.AddrPort {
		ip, _ := netip.AddrFromSlice(b[i*width:][:width])
		return netip.AddrPortFrom(ip.Unmap(), binary.BigEndian.Uint16(b[2*width+2*i:]))
	}
	return Header{end(0), end(1)}, nil
}
