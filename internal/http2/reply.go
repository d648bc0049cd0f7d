package http2

import (
	"bytes"

	"github.com/fastserve/fastserve/internal/ascii"
)

// Replies use only HPACK's static table and literals that are not indexed (RFC 7541,
// section 6.2.2). So there is no encoder state, and a block can be made without the
// connection's lock and sent in any order.

// AppendReply appends the header block of a reply whose head is given as HTTP/1.1
// text. status has three digits, and overrides the one in the text.
func AppendReply(block []byte, status int, head []byte) []byte {
	const statusName, status200 = 8, 0x88
	if status == 200 {
		block = append(block, status200)
	} else {
		block = append(block, statusName, 3, byte('0'+status/100), byte('0'+status/10%10), byte('0'+status%10))
	}
	return AppendFields(block, head[bytes.IndexByte(head, '\n')+1:])
}

// AppendFields appends the field lines of HTTP/1.1 text, whose names it turns to
// lower case in place. It leaves out those that HTTP/2 forbids (section 8.2).
func AppendFields(block, lines []byte) []byte {
	for len(lines) > len("\r\n") {
		if colon, end, _ := ascii.Field(lines); colon > 0 {
			block, lines = appendField(block, lines[:colon], lines[colon+len(": "):end]), lines[end+len("\r\n"):]
			continue
		}
		line, rest, whole := bytes.Cut(lines, []byte("\n"))
		name, value, found := bytes.Cut(line, []byte(":"))
		if value = trim(value); whole && found && ascii.IsToken(name) && !bytes.ContainsAny(value, "\x00\r") {
			block = appendField(block, name, value)
		}
		lines = rest
	}
	return block
}

func trim(b []byte) []byte {
	for len(b) > 0 && isBlank(b[0]) {
		b = b[1:]
	}
	for len(b) > 0 && (isBlank(b[len(b)-1]) || b[len(b)-1] == '\r') {
		b = b[:len(b)-1]
	}
	return b
}

func appendField(block, name, value []byte) []byte {
	if index := staticIndex(name); index > 0 {
		return appendString(appendInteger(block, 4, index), value)
	}
	for i, c := range name {
		if 'A' <= c && c <= 'Z' {
			name[i] += 'a' - 'A'
		}
	}
	switch string(name) {
	case "connection", "keep-alive", "proxy-connection", "te", "transfer-encoding", "upgrade":
		return block
	}
	return appendString(appendString(append(block, 0), name), value)
}

// appendString leaves out Huffman coding, which would save a quarter of a few bytes
// at more than the cost of all the rest.
func appendString(block, s []byte) []byte { return append(appendInteger(block, 7, len(s)), s...) }

// appendInteger follows RFC 7541, section 5.1.
func appendInteger(block []byte, bits, n int) []byte {
	most := 1<<bits - 1
	if n < most {
		return append(block, byte(n))
	}
	block = append(block, byte(most))
	for n -= most; n >= 0x80; n >>= 7 {
		block = append(block, byte(n)|0x80)
	}
	return append(block, byte(n))
}

// staticIndex returns the index in the static table (RFC 7541, appendix A) of a name that
// replies use, in its usual spelling, or else 0.
func staticIndex(name []byte) int {
	switch string(name) {
	case "Accept-Ranges":
		return 18
	case "Access-Control-Allow-Origin":
		return 20
	case "Cache-Control":
		return 24
	case "Content-Encoding":
		return 26
	case "Content-Length":
		return 28
	case "Content-Range":
		return 30
	case "Content-Type":
		return 31
	case "Date":
		return 33
	case "Etag":
		return 34
	case "Expires":
		return 36
	case "Last-Modified":
		return 44
	case "Link":
		return 45
	case "Location":
		return 46
	case "Server":
		return 54
	case "Set-Cookie":
		return 55
	case "Strict-Transport-Security":
		return 56
	case "Vary":
		return 59
	}
	return 0
}
