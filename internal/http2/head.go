package http2

import (
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http2/hpack"
)

// maxFields bounds the fields of a head. Each crumb of a cookie counts, and so does
// each name that Trailer lists.
const maxFields = 500

// A head validates a request's fields as they are decoded (section 8), and writes
// them as HTTP/1.1 text. Nothing that it lets through can end a line or a word there.
type head struct {
	text []byte

	method, scheme, path, authority string

	room, fields int
	length       int64 // from content-length, or -1
	cookieEnd    int   // in text, once there is a cookie
	fault        *Error

	pseudo   uint8 // the set of those seen
	trailer  bool
	begun    bool // the request line is written, so no pseudo-header may follow
	tooLarge bool
}

const (
	hasMethod = 1 << iota
	hasScheme
	hasPath
	hasAuthority
)

func (h *head) add(f hpack.HeaderField) {
	if h.fault != nil || h.tooLarge {
		return
	}
	h.room -= int(f.Size())
	if h.fields++; f.Name == "trailer" {
		h.fields += strings.Count(f.Value, ",")
	}
	switch {
	case h.room < 0 || h.fields > maxFields:
		h.tooLarge = true
	case f.IsPseudo():
		h.fault = h.addPseudo(f)
	default:
		if h.fault = h.begin(); h.fault == nil {
			h.fault = h.addField(f)
		}
	}
}

func (h *head) addPseudo(f hpack.HeaderField) *Error {
	var which uint8
	switch f.Name {
	case ":method":
		which, h.method = hasMethod, f.Value
	case ":scheme":
		which, h.scheme = hasScheme, f.Value
	case ":path":
		which, h.path = hasPath, f.Value
	case ":authority":
		which, h.authority = hasAuthority, f.Value
	}
	if which == 0 || h.pseudo&which != 0 || h.begun || h.trailer {
		return errPseudo
	}
	h.pseudo |= which
	return nil
}

// begin writes the request line and Host, once (sections 8.3.1 and 8.5).
func (h *head) begin() *Error {
	if h.begun || h.trailer {
		return nil
	}
	h.begun = true
	target, valid := h.path, isToken(h.scheme) && (strings.HasPrefix(h.path, "/") || h.path == "*" && h.method == "OPTIONS")
	if h.method == "CONNECT" {
		target, valid = h.authority, h.pseudo == hasMethod|hasAuthority && h.authority != ""
	}
	if !valid || !isToken(h.method) || hasBelow(target, ' '+1) || !isAuthority(h.authority) {
		return errPseudo
	}
	h.text = append(append(append(append(h.text, h.method...), ' '), target...), " HTTP/1.1\r\n"...)
	if h.authority != "" {
		h.text = append(append(append(h.text, "Host: "...), h.authority...), "\r\n"...)
	}
	return nil
}

func (h *head) addField(f hpack.HeaderField) *Error {
	if !isValue(f.Value) {
		return errFieldValue
	}
	switch f.Name {
	case "connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade": // section 8.2.2
		return errHopByHop
	case "te":
		if f.Value != "" && !equalFold(f.Value, "trailers") {
			return errHopByHop
		}
	case "host":
		if h.authority == "" {
			break
		} else if !equalFold(f.Value, h.authority) {
			return errHost
		}
		return nil
	case "content-length":
		n, err := strconv.ParseUint(f.Value, 10, 63)
		if err != nil || h.length >= 0 {
			return errLength
		}
		h.length = int64(n)
	case "cookie":
		if h.cookieEnd != 0 { // section 8.2.3
			h.addCrumb(f.Value)
			return nil
		}
		h.cookieEnd = len(h.text) + len("cookie: ") + len(f.Value)
	}
	return h.addLine(f)
}

func (h *head) addCrumb(crumb string) {
	end, size := len(h.text), len("; ")+len(crumb)
	h.text = slices.Grow(h.text, size)[:end+size]
	copy(h.text[h.cookieEnd+size:], h.text[h.cookieEnd:end])
	copy(h.text[h.cookieEnd+copy(h.text[h.cookieEnd:], "; "):], crumb)
	h.cookieEnd += size
}

// addLine spells the name as HTTP/1 clients do, for handlers that look fields up
// without normalising them.
func (h *head) addLine(f hpack.HeaderField) *Error {
	start := len(h.text)
	h.text = append(append(append(append(h.text, f.Name...), ": "...), f.Value...), "\r\n"...)
	name, valid, capital := h.text[start:start+len(f.Name)], uint8(lowerToken), uint8(letter)
	for i, c := range name {
		class := classes[c]
		valid &= class
		name[i] = c ^ class&capital
		if capital = 0; c == '-' {
			capital = letter
		}
	}
	if valid == 0 || len(name) == 0 {
		return errFieldName
	}
	return nil
}

// finish ends the text, and returns what makes the request malformed, if anything.
// ends says that no body follows.
func (h *head) finish(ends bool) *Error {
	switch {
	case h.fault != nil:
		return h.fault
	case h.tooLarge:
		h.text, h.length = h.text[:0], -1
		return nil
	case h.trailer:
	case h.begin() != nil:
		return errPseudo
	case ends && h.length > 0:
		return errLength
	case !ends && h.length < 0:
		h.text = append(h.text, "Transfer-Encoding: chunked\r\n"...)
	}
	h.text = append(h.text, "\r\n"...)
	return nil
}

// take returns the text, and keeps nothing large alive.
func (h *head) take() (text []byte) {
	text, h.text, h.path, h.scheme, h.authority = h.text, nil, "", "", ""
	if len(h.method) > len("OPTIONS") {
		h.method = ""
	}
	return text
}

// The classes of a byte.
const (
	token      = 0x01 // RFC 9110, section 5.6.2
	lowerToken = 0x02
	letter     = 'a' ^ 'A' // in lower case
)

var classes = func() (set [256]uint8) {
	for _, c := range "!#$%&'*+-.^_`|~0123456789" {
		set[c] = token | lowerToken
	}
	for c := 'a'; c <= 'z'; c++ {
		set[c], set[c^letter] = token|lowerToken|letter, token
	}
	return set
}()

func isToken(s string) bool {
	for i := range len(s) {
		if classes[s[i]]&token == 0 {
			return false
		}
	}
	return s != ""
}

// isAuthority refuses userinfo (section 8.3.1), which parsers do not split off alike.
func isAuthority(s string) bool { return !hasBelow(s, ' '+1) && strings.IndexByte(s, '@') < 0 }

// equalFold does not take the Kelvin sign for a k, or a long s for an s.
func equalFold(a, b string) bool { return len(a) == len(b) && strings.EqualFold(a, b) }

// isValue follows section 8.2.1.
func isValue(s string) bool {
	if s == "" {
		return true
	}
	return !isBlank(s[0]) && !isBlank(s[len(s)-1]) && (!hasBelow(s, '\r'+1) || !strings.ContainsAny(s, "\x00\r\n"))
}

func isBlank(c byte) bool { return c == ' ' || c == '\t' }

// hasBelow reports whether s has a byte below limit, which is at most 128. It tests
// eight at a time.
func hasBelow(s string, limit byte) bool {
	const ones, tops = 0x0101010101010101, 0x8080808080808080
	for ; len(s) >= 8; s = s[8:] {
		w := uint64(s[0]) | uint64(s[1])<<8 | uint64(s[2])<<16 | uint64(s[3])<<24 |
			uint64(s[4])<<32 | uint64(s[5])<<40 | uint64(s[6])<<48 | uint64(s[7])<<56
		if (w-uint64(limit)*ones)&^w&tops != 0 {
			return true
		}
	}
	for i := range len(s) {
		if s[i] < limit {
			return true
		}
	}
	return false
}
