package http1

import (
	"bytes"
	"math"
)

// Chunked is the Length of a body sent in chunks.
const Chunked = -1

// A Head is what framing needs to know of a request line and its fields.
type Head struct {
	Size   int // bytes up to and including the empty line
	Fields int
	Length int64 // of the body, or Chunked
	HTTP10 bool
	Expect bool // there is an Expect field, whatever it says
}

// BlankPrefix returns how many bytes of b are the line ends that a client may
// send before a request (RFC 9112, section 2.2).
func BlankPrefix(b []byte) (n int) {
	for n < len(b) && (b[n] == '\r' || b[n] == '\n') {
		n++
	}
	return n
}

// A Scanner finds the end of one head. The zero Scanner is at its first byte.
type Scanner struct {
	Head
	lines lines

	host, length, coded, chunked, unknownCoding bool // seen so far
}

// Scan reports whether b holds the whole head, of at most limit bytes. Until it
// does, call Scan again with the same bytes and those that followed.
//
// Scan rewrites a minor version above 1 to 1 in place, as which it is to be
// served (RFC 9110, section 2.5).
func (s *Scanner) Scan(b []byte, limit int) (done bool, err *Error) {
	b = b[:min(len(b), limit)]
	for {
		first := s.lines.start == 0
		// Another protocol, such as TLS, may never send a line end to fail on.
		if first && len(b) > 0 && !tokenBytes[b[0]] {
			return false, ErrRequestLine
		}
		line, ok, err := s.lines.next(b)
		switch {
		case err != nil:
		case !ok && len(b) < limit:
			return false, nil
		case !ok && first:
			err = ErrURITooLong
		case !ok:
			err = ErrHeadTooLarge
		case first:
			err = s.requestLine(line)
		case len(line) > 0:
			err = s.field(line)
		default:
			err = s.finish()
			return err == nil, err
		}
		if err != nil {
			return false, err
		}
	}
}

func (s *Scanner) requestLine(line []byte) *Error {
	const versionLen = len(" HTTP/1.1")
	method, end := tokenLen(line), len(line)-versionLen
	if method == 0 || end < method+2 || line[method] != ' ' {
		return ErrRequestLine
	}
	v := line[end:]
	if string(v[:6]) != " HTTP/" || !isDigit(v[6]) || v[7] != '.' || !isDigit(v[8]) {
		return ErrRequestLine
	}
	switch {
	case v[6] == '1':
		s.HTTP10 = v[8] == '0'
		v[8] = min(v[8], '1')
		return nil
	case string(line) == "PRI * HTTP/2.0":
		return ErrPreface
	}
	return ErrVersion
}

func (s *Scanner) field(line []byte) *Error {
	s.Fields++
	name, value, err := splitField(line)
	switch {
	case err != nil:
		return err
	case is(name, "host"):
		if s.host {
			return ErrHost
		}
		s.host = true
	case is(name, "content-length"):
		return s.contentLength(trimSpace(value))
	case is(name, "transfer-encoding"):
		return s.transferEncoding(value)
	case is(name, "expect"):
		s.Expect = true
	}
	return nil
}

func (s *Scanner) contentLength(digits []byte) *Error {
	if s.length || len(digits) == 0 {
		return ErrLength
	}
	s.length = true
	for _, c := range digits {
		if !isDigit(c) || s.Length > (math.MaxInt64-int64(c-'0'))/10 {
			return ErrLength
		}
		s.Length = s.Length*10 + int64(c-'0')
	}
	return nil
}

func (s *Scanner) transferEncoding(value []byte) *Error {
	s.coded = true
	for coding := range bytes.SplitSeq(value, []byte{','}) {
		// Chunked must come once, and last (RFC 9112, section 6.3).
		if coding = trimSpace(coding); s.chunked || len(coding) == 0 {
			return ErrFraming
		}
		s.chunked = is(coding, "chunked")
		s.unknownCoding = s.unknownCoding || !s.chunked
	}
	return nil
}

func (s *Scanner) finish() *Error {
	s.Size = s.lines.start
	switch {
	case !s.host && !s.HTTP10:
		return ErrHost
	case s.coded && (s.length || s.HTTP10): // RFC 9112, section 6.1
		return ErrFraming
	case s.unknownCoding:
		return ErrCoding
	case s.chunked:
		s.Length = Chunked
	}
	return nil
}

// splitField cuts a field line at its colon. A folded line and a space before
// the colon both fail here (RFC 9112, sections 5.1 and 5.2).
func splitField(line []byte) (name, value []byte, err *Error) {
	n := tokenLen(line)
	if n == 0 || n == len(line) || line[n] != ':' {
		return nil, nil, ErrFieldName
	}
	return line[:n], line[n+1:], nil
}

// lines walks the lines of a buffer that grows between calls.
type lines struct {
	start    int // of the next line
	searched int // no line feed lies between start and here
}

func (l *lines) next(b []byte) (line []byte, ok bool, err *Error) {
	from := min(l.searched, len(b)) // the limit may have been lowered meanwhile
	i := bytes.IndexByte(b[from:], '\n')
	if i < 0 {
		l.searched = max(l.searched, len(b))
		return nil, false, nil
	}
	end := from + i
	if end == l.start || b[end-1] != '\r' {
		return nil, false, ErrLineEnding
	}
	line = b[l.start : end-1]
	l.start, l.searched = end+1, end+1
	return line, true, nil
}
