package http2

import (
	"bytes"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http2/hpack"

	"github.com/fastserve/fastserve/internal/ascii"
)

// maxFields bounds the fields of a head. Each crumb of a cookie counts, and so does
// each name that Trailer lists.
const maxFields = 500

// A head validates a request's fields as they are decoded (section 8), and writes
// them as HTTP/1.1 text. Nothing that it lets through can end a line or a word there.
type head struct {
	text  []byte
	marks []int32

	method, scheme, path, authority string

	room, fields int
	length       int64 // from content-length, or -1
	cookieEnd    int   // in text, once there is a cookie
	fault        *Error

	pseudo   uint8 // the set of those seen
	trailer  bool
	begun    bool // the request line is written, so no pseudo-header may follow
	tooLarge bool
	unusual  bool // a value has a control character that HTTP/2 allows
}

const (
	hasMethod = 1 << iota
	hasScheme
	hasPath
	hasAuthority
)

func (h *head) add(f hpack.HeaderField) {
	const overhead = 32 // section 6.5.2
	name, value := f.Name, f.Value
	if h.fault != nil || h.tooLarge {
		return
	}
	h.room -= len(name) + len(value) + overhead
	if h.fields++; name == "trailer" {
		h.fields += strings.Count(value, ",")
	}
	switch {
	case h.room < 0 || h.fields > maxFields:
		h.tooLarge = true
	case name != "" && name[0] == ':':
		h.fault = h.addPseudo(name, value)
	case !h.begun && !h.begin():
		h.fault = errPseudo
	default:
		h.fault = h.addField(name, value)
	}
}

func (h *head) addPseudo(name, value string) *Error {
	var which uint8
	switch name {
	case ":method":
		which, h.method = hasMethod, value
	case ":scheme":
		which, h.scheme = hasScheme, value
	case ":path":
		which, h.path = hasPath, value
	case ":authority":
		which, h.authority = hasAuthority, value
	}
	if which == 0 || h.pseudo&which != 0 || h.begun {
		return errPseudo
	}
	h.pseudo |= which
	return nil
}

// begin writes the request line and Host, and reports whether the pseudo-headers
// make a request (sections 8.3.1 and 8.5).
func (h *head) begin() bool {
	h.begun = true
	target, valid := h.path, ascii.IsToken(h.scheme) && (strings.HasPrefix(h.path, "/") || h.path == "*" && h.method == "OPTIONS")
	if h.method == "CONNECT" {
		target, valid = h.authority, h.pseudo == hasMethod|hasAuthority && h.authority != ""
	}
	h.text = append(append(append(h.text, h.method...), ' '), target...)
	if !valid || !ascii.IsToken(h.method) || !isWord(h.text[len(h.method)+1:]) {
		return false
	}
	h.text = append(h.text, " HTTP/1.1\r\n"...)
	h.marks = append(h.marks, int32(len(h.text)-len("\r\n")))
	if h.authority == "" {
		return true
	}
	_, host := h.addLine("Host", h.authority)
	return isWord(host) && bytes.IndexByte(host, '@') < 0 // parsers do not split userinfo off alike
}

func (h *head) addField(name, value string) *Error {
	if value != "" && (isBlank(value[0]) || isBlank(value[len(value)-1])) { // section 8.2.1
		return errFieldValue
	}
	nameText, valueText := h.addLine(name, value)
	// Names are spelled as HTTP/1 clients do, for handlers that look fields up without normalising them.
	if name == "" || !ascii.Capitalise(nameText) && !isLowerToken(name) {
		return errFieldName
	}
	if hasControl(valueText) {
		if h.unusual = true; strings.ContainsAny(value, "\x00\r\n") {
			return errFieldValue
		}
	}
	switch name {
	case "connection", "keep-alive", "proxy-connection", "transfer-encoding", "upgrade": // section 8.2.2
		return errHopByHop
	case "te":
		if value != "" && !equalFold(value, "trailers") {
			return errHopByHop
		}
	case "host":
		if h.authority == "" {
			break
		} else if !equalFold(value, h.authority) {
			return errHost
		}
		h.dropLine(name, value)
	case "content-length":
		n, err := strconv.ParseUint(value, 10, 63)
		if err != nil || h.length >= 0 {
			return errLength
		}
		h.length = int64(n)
	case "cookie":
		if h.cookieEnd == 0 {
			h.cookieEnd = len(h.text) - len("\r\n")
			break
		}
		h.dropLine(name, value) // section 8.2.3
		h.addCrumb(value)
	}
	return nil
}

func (h *head) addCrumb(crumb string) {
	if crumb == "" { // which would leave a space at the end
		return
	}
	end, size := len(h.text), len("; ")+len(crumb)
	h.text = slices.Grow(h.text, size)[:end+size]
	copy(h.text[h.cookieEnd+size:], h.text[h.cookieEnd:end])
	copy(h.text[h.cookieEnd+copy(h.text[h.cookieEnd:], "; "):], crumb)
	for i := len(h.marks) - 1; i >= 0 && int(h.marks[i]) >= h.cookieEnd; i-- {
		h.marks[i] += int32(size)
	}
	h.cookieEnd += size
}

// addLine writes a field unchecked, and returns where it put the two parts.
func (h *head) addLine(name, value string) (nameText, valueText []byte) {
	start := len(h.text)
	colon := start + len(name)
	end := colon + len(": ") + len(value)
	if cap(h.text) < end+ascii.Slack {
		h.text = slices.Grow(h.text, end+ascii.Slack-start)
	}
	h.text = h.text[:end+len("\r\n")]
	h.marks = append(h.marks, int32(colon), int32(end))
	line := h.text[start:]
	*(*[2]byte)(line[len(name):]), *(*[2]byte)(line[end-start:]) = [2]byte{':', ' '}, [2]byte{'\r', '\n'}
	nameText, valueText = line[:len(name)], line[len(name)+len(": "):end-start]
	copy(nameText, name)
	copy(valueText, value)
	return nameText, valueText
}

// dropLine undoes the latest addLine.
func (h *head) dropLine(name, value string) {
	h.text, h.marks = h.text[:len(h.text)-len(name)-len(value)-len(": \r\n")], h.marks[:len(h.marks)-2]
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
	case !h.begun && !h.begin():
		return errPseudo
	case ends && h.length > 0:
		return errLength
	case !ends && h.length < 0:
		h.addLine("Transfer-Encoding", "chunked")
	}
	h.text = append(h.text, "\r\n"...)
	return nil
}

// take returns the text and its marks, and keeps nothing large alive.
func (h *head) take() (text []byte, marks []int32) {
	if text, marks = h.text, h.marks; h.unusual || h.tooLarge {
		marks = marks[:0]
	}
	h.text, h.marks, h.path, h.scheme, h.authority = nil, nil, "", "", ""
	if len(h.method) > len("OPTIONS") {
		h.method = ""
	}
	return text, marks
}
