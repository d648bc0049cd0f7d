package http1

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/fastserve/fastserve/internal/ascii"
)

// Chunked is the Length of a body sent in chunks.
const Chunked = -1

// A Head is a request line and its fields.
type Head struct {
	Size   int   // bytes up to and including the empty line
	Length int64 // of the body, or Chunked
	HTTP10 bool
	Expect bool // there is an Expect field, whatever it says

	Method, Target Span
	Count          int     // of fields
	Fields         []Field // the first maxFields of them
}

// FieldLines returns what follows the request line in the head's bytes.
func (h *Head) FieldLines(head []byte) []byte {
	return head[int(h.Target.end)+len(" HTTP/1.1\r\n") : h.Size]
}

// maxFields is more fields than a browser behind several proxies sends.
const maxFields = 64

// A Span is a part of a head.
type Span struct{ start, end int32 }

// In returns the part's bytes.
func (s Span) In(head []byte) []byte { return head[s.start:s.end] }

// A Field is a valid field line, without the white space around its value.
type Field struct {
	Name, Value Span
	Kind        Kind
	Capitalised bool // each word of the name is known to have a capital, and no other
}

// A Kind tells apart the fields that framing or fasthttp treats specially.
type Kind uint8

// The kinds of field.
const (
	Other Kind = iota
	Host
	Expect
	Trailer
	UserAgent
	Connection
	ContentType
	ContentLength
	TransferEncoding
)

// kindOf takes a token, in which setting one bit of a byte turns it to lower case or
// leaves it no letter.
func kindOf(name []byte) Kind {
	switch len(name) {
	case len("host"):
		return when(is4(name, "host"), Host)
	case len("expect"):
		return when(is4(name, "expe") && is4(name[2:], "pect"), Expect)
	case len("trailer"):
		return when(is4(name, "trai") && is4(name[3:], "iler"), Trailer)
	case len("user-agent"):
		return when(is4(name, "user") && is4(name[4:], "-age") && is4(name[6:], "gent"), UserAgent) |
			when(is4(name, "conn") && is4(name[4:], "ecti") && is4(name[6:], "tion"), Connection)
	case len("content-type"):
		return when(is4(name, "cont") && is4(name[4:], "ent-") && is4(name[8:], "type"), ContentType)
	case len("content-length"):
		return when(is4(name, "cont") && is4(name[4:], "ent-") && is4(name[8:], "leng") && is4(name[10:], "ngth"), ContentLength)
	case len("transfer-encoding"):
		return when(Is(name, "transfer-encoding"), TransferEncoding)
	}
	return Other
}

func is4(b []byte, s string) bool {
	return binary.LittleEndian.Uint32(b)|0x20202020 == uint32(s[0])|uint32(s[1])<<8|uint32(s[2])<<16|uint32(s[3])<<24
}

func when(match bool, kind Kind) Kind {
	if match {
		return kind
	}
	return Other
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

// Reset readies the scanner for another head.
func (s *Scanner) Reset() {
	fields := s.Fields[:0]
	*s = Scanner{}
	s.Fields = fields
}

// Scan reports whether b holds the whole head, of at most limit bytes. Until it
// does, call Scan again with the same bytes and those that followed.
//
// Scan rewrites a minor version above 1 to 1 in place, as which it is to be
// served (RFC 9110, section 2.5).
func (s *Scanner) Scan(b []byte, limit int) (done bool, err *Error) {
	b = b[:min(len(b), limit, math.MaxInt32)]
	// Another protocol, such as TLS, may never send a line end to fail on.
	if s.lines.start == 0 && len(b) > 0 && !ascii.IsToken(b[:1]) {
		return false, ErrMethod
	}
	for err == nil {
		if s.lines.start > 0 && s.lines.start == s.lines.searched {
			if err = s.usualFields(b); err != nil {
				break
			}
		}
		var start, end int
		switch start, end, err = s.lines.next(b); {
		case err != nil:
		case end < 0 && len(b) < limit:
			return false, nil
		case end < 0 && s.lines.start == 0:
			err = ErrURITooLong
		case end < 0:
			err = ErrHeadTooLarge
		case start == 0:
			err = s.requestLine(b[:end])
		case end > start:
			err = s.field(b[:end], start)
		default:
			err = s.finish()
			return err == nil, err
		}
	}
	return false, err
}

// gap is the bytes that follow both a name and a line in the usual form.
const gap = 2

// usualFields takes the whole lines that come next, for as long as they have the form
// that nearly all have. One pass both finds and checks such a line.
func (s *Scanner) usualFields(b []byte) (err *Error) {
	start := s.lines.start
	for err == nil && start < len(b) && b[start] != '\r' {
		colon, end, capitalised := ascii.Field(b[start:])
		if colon == 0 {
			break
		}
		err = s.note(b, Span{int32(start), int32(start + colon)}, Span{int32(start + colon + gap), int32(start + end)}, capitalised)
		start += end + gap
	}
	s.lines = lines{start: start, searched: start}
	return err
}

// Take is Scan for a whole head that another protocol has checked and written: its
// names are capitalised tokens followed by ": ", and its values have no control
// character or outer white space. marks has the offset of the request line's end, and
// then of each field's colon and end.
func (s *Scanner) Take(b []byte, marks []int32) *Error {
	err := s.requestLine(b[:marks[0]])
	for ; err == nil && len(marks) >= 3; marks = marks[2:] {
		err = s.note(b, Span{marks[0] + gap, marks[1]}, Span{marks[1] + gap, marks[2]}, true)
	}
	if s.lines.start = len(b); err != nil {
		return err
	}
	return s.finish()
}

func (s *Scanner) requestLine(line []byte) *Error {
	const versionLen = len(" HTTP/1.1")
	method, end := ascii.TokenLen(line), len(line)-versionLen
	if method < len(line) && line[method] != ' ' {
		return ErrMethod
	}
	if end < method+2 {
		return ErrRequestLine
	}
	v := line[end:]
	if string(v[:6]) != " HTTP/" || !isDigit(v[6]) || v[7] != '.' || !isDigit(v[8]) {
		return ErrRequestLine
	}
	switch {
	case v[6] == '1':
		s.HTTP10 = v[8] == '0'
		s.Method, s.Target = Span{0, int32(method)}, Span{int32(method + 1), int32(end)}
		v[8] = min(v[8], '1')
		return nil
	case string(line) == "PRI * HTTP/2.0":
		return ErrPreface
	}
	return ErrVersion
}

// field takes the line that runs from start to the end of b.
func (s *Scanner) field(b []byte, start int) *Error {
	colon := start + nameLen(b[start:])
	if colon == start {
		return ErrFieldName
	}
	from, to := colon+1, len(b)
	for from < to && isSpace(b[from]) {
		from++
	}
	for from < to && isSpace(b[to-1]) {
		to--
	}
	return s.note(b, Span{int32(start), int32(colon)}, Span{int32(from), int32(to)}, false)
}

// note records a valid field, and interprets it if it frames the message.
func (s *Scanner) note(b []byte, name, value Span, capitalised bool) *Error {
	kind := kindOf(name.In(b))
	if s.Count++; s.Count <= maxFields {
		s.Fields = append(s.Fields, Field{name, value, kind, capitalised})
	}
	switch kind {
	case Host:
		if s.host {
			return ErrHost
		}
		s.host = true
	case ContentLength:
		return s.contentLength(value.In(b))
	case TransferEncoding:
		return s.transferEncoding(value.In(b))
	case Expect:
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
	if s.coded {
		return ErrTwoCodings
	}
	s.coded = true
	for coding := range bytes.SplitSeq(value, []byte{','}) {
		// Chunked must come once, and last (RFC 9112, section 6.3).
		if coding = trimSpace(coding); s.chunked || len(coding) == 0 {
			return ErrFraming
		}
		s.chunked = Is(coding, "chunked")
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

// nameLen returns the length of a field line's name, or 0 if it has none. A folded
// line and a space before the colon both fail here (RFC 9112, sections 5.1 and 5.2).
func nameLen(line []byte) int {
	if n := ascii.TokenLen(line); n < len(line) && line[n] == ':' {
		return n
	}
	return 0
}
