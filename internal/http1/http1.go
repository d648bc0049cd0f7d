// Package http1 decides where HTTP/1.x requests begin and end (RFC 9112).
//
// It does no I/O and reads no clock: bytes go in and an outcome comes out, the
// same however the bytes were split, and in time proportional to their number. It checks
// the syntax of every field and interprets those that frame a message. fasthttp is
// never shown a byte beyond the head found here.
//
// Wherever the RFC lets a server choose between repairing and refusing (a bare
// LF, a folded line, a repeated length) it refuses, because a proxy in front
// might have repaired the same bytes differently.
package http1

// An Error is a request that cannot be served, and the status that says so.
type Error struct {
	Status int
	Reason string
}

func (e *Error) Error() string { return e.Reason }

// The ways in which a request can be unacceptable.
var (
	ErrMethod       = &Error{400, "malformed method"}
	ErrControl      = &Error{400, "control character in a line"}
	ErrRequestLine  = &Error{400, "malformed request line"}
	ErrLineEnding   = &Error{400, "line does not end in CRLF"}
	ErrFieldName    = &Error{400, "malformed field name"}
	ErrHost         = &Error{400, "missing or repeated Host"}
	ErrLength       = &Error{400, "malformed or repeated Content-Length"}
	ErrFraming      = &Error{400, "ambiguous use of Transfer-Encoding"}
	ErrTwoCodings   = &Error{400, "repeated Transfer-Encoding"}
	ErrChunk        = &Error{400, "malformed chunk"}
	ErrBodyTooLarge = &Error{413, "body too large"}
	ErrURITooLong   = &Error{414, "request line too long"}
	ErrHeadTooLarge = &Error{431, "header or trailer too large"}
	ErrCoding       = &Error{501, "unsupported transfer coding"}
	ErrVersion      = &Error{505, "unsupported HTTP version"}
)

// ErrPreface is the first line of an HTTP/2 connection (RFC 9113, section 3.4).
// It is an error only to a server that does not speak HTTP/2.
var ErrPreface = &Error{505, "HTTP/2 is not enabled"}

// Is reports whether b is the lower-case word in any case. Unlike
// bytes.EqualFold it is ASCII only: the Kelvin sign is not a k.
func Is(b []byte, word string) bool {
	if len(b) != len(word) {
		return false
	}
	for i, c := range b {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		if c != word[i] {
			return false
		}
	}
	return true
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' }

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func trimSpace(b []byte) []byte {
	for len(b) > 0 && isSpace(b[0]) {
		b = b[1:]
	}
	for len(b) > 0 && isSpace(b[len(b)-1]) {
		b = b[:len(b)-1]
	}
	return b
}
