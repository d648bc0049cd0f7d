package proxy

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/ascii"
	"github.com/fastserve/fastserve/internal/http1"
)

// The lengths of bodies that declare none.
const (
	chunked    = -1 // as fasthttp has it
	untilClose = -2
)

// None of these quotes the reply, whose fields may hold secrets.
var (
	errStatusLine = errors.New("malformed status line")
	errFieldLine  = errors.New("malformed field line")
	errLength     = errors.New("malformed or conflicting Content-Length")
	errCoding     = errors.New("a Transfer-Encoding other than chunked")
	errOldChunks  = errors.New("a Transfer-Encoding in HTTP/1.0")
	errLongHead   = errors.New("larger than max_head_bytes")
	errChunk      = errors.New("malformed chunk")
)

// section is the lines of a reply's head or trailer. It accepts more than the
// server does of a client (a bare LF, a folded line), since all that is passed
// on is written anew.
type section struct {
	text   []byte // as it came
	start  int    // of the line that is being read
	fields []field
	odd    bool // a field was left out for its name
}

// field is a valid field, spelled as it came.
type field struct {
	name, value []byte
	kind        fieldKind
}

func (s *section) reset() { *s = section{text: s.text[:0], fields: s.fields[:0]} }

// takeLine moves the rest of a line from what in has buffered, without waiting. It
// returns the line without its end, or nil while that has not arrived.
func (s *section) takeLine(in *bufio.Reader, limit int) ([]byte, error) {
	arrived, _ := in.Peek(in.Buffered())
	end := bytes.IndexByte(arrived, '\n')
	if end >= 0 {
		arrived = arrived[:end+1]
	}
	if len(s.text)+len(arrived) > limit {
		return nil, errLongHead
	}
	s.text = append(s.text, arrived...)
	if _, _ = in.Discard(len(arrived)); end < 0 {
		return nil, nil
	}
	line := s.text[s.start : len(s.text)-1]
	if s.start = len(s.text); len(line) > 0 && line[len(line)-1] == '\r' {
		line = line[:len(line)-1]
	}
	return line, nil
}

func (s *section) readLine(in *bufio.Reader, limit int) ([]byte, error) {
	for {
		if line, err := s.takeLine(in, limit); line != nil || err != nil {
			return line, err
		}
		if _, err := in.Peek(1); err != nil {
			return nil, err
		}
	}
}

// takeUsualFields moves the lines that come next in what in has buffered, for as long as they
// are whole and have the form that nearly all have. One pass both finds and checks such a line.
func (s *section) takeUsualFields(in *bufio.Reader, limit int) {
	arrived, _ := in.Peek(min(in.Buffered(), limit-len(s.text)))
	before := len(s.text)
	for len(arrived) > 0 && arrived[0] != '\r' {
		colon, end, _ := ascii.Field(arrived)
		if colon == 0 {
			break
		}
		s.text, arrived = append(s.text, arrived[:end+len("\r\n")]...), arrived[end+len("\r\n"):]
		line := s.text[s.start:]
		s.fields = append(s.fields, field{line[:colon], line[colon+len(": ") : end], kindOf(line[:colon])})
		s.start = len(s.text)
	}
	_, _ = in.Discard(len(s.text) - before)
}

// addField takes a line that is not empty.
func (s *section) addField(line []byte) error {
	if http1.HasControl(line) {
		return errFieldLine
	}
	if line[0] == ' ' || line[0] == '\t' { // it goes on with the last (RFC 9112, 5.2)
		if len(s.fields) == 0 || s.odd {
			return errFieldLine
		}
		// It moves back over the line end before it, which no field refers to.
		last := &s.fields[len(s.fields)-1]
		last.value = trimSpace(append(append(last.value, ' '), trimSpace(line)...))
		return nil
	}
	colon := bytes.IndexByte(line, ':')
	if colon <= 0 {
		return errFieldLine
	}
	// The next parser might read a name that is no token as another field altogether.
	if name := trimSpace(line[:colon]); ascii.IsToken(name) {
		s.fields = append(s.fields, field{name, trimSpace(line[colon+1:]), kindOf(name)})
	} else {
		s.odd = true
	}
	return nil
}

// replyHead is a reply's status line and fields, and what they say of its framing.
type replyHead struct {
	section
	replyFacts
}

type replyFacts struct {
	status     int
	reason     []byte
	http10     bool
	length     int // of the body, if the status and method allow one; or chunked, or untilClose
	events     bool
	connection connectionOptions
	closes     bool          // the connection can carry no other request
	keepAlive  time.Duration // the idle timeout that the backend announces, or 0
}

// read takes one head, of at most limit bytes, from in.
func (h *replyHead) read(in *bufio.Reader, limit int) error {
	h.reset()
	h.replyFacts = replyFacts{length: untilClose}
	for {
		line, err := h.readLine(in, limit)
		switch {
		case err != nil:
		case len(line) == 0 && h.status > 0:
			return h.interpret()
		case len(line) == 0: // some backends follow a body with one
		case h.status == 0:
			err = h.statusLine(line)
		default:
			err = h.addField(line)
		}
		if err != nil {
			return err
		}
		if h.status > 0 {
			h.takeUsualFields(in, limit)
		}
	}
}

func (h *replyHead) statusLine(line []byte) error {
	version, rest, _ := bytes.Cut(line, []byte(" "))
	code, reason, _ := bytes.Cut(trimSpace(rest), []byte(" "))
	minor, ok := bytes.CutPrefix(version, []byte("HTTP/1."))
	status, err := fasthttp.ParseUint(code)
	if !ok || len(minor) != 1 || minor[0]-'0' > 9 || err != nil || len(code) != 3 || status < fasthttp.StatusContinue || http1.HasControl(reason) {
		return errStatusLine
	}
	h.status, h.reason, h.http10 = status, reason, minor[0] == '0'
	return nil
}

// interpret follows RFC 9112, 6.3 and 9.3.
func (h *replyHead) interpret() error {
	coded := false
	for i := range h.fields {
		switch f := &h.fields[i]; f.kind {
		case contentLengthField:
			n, err := fasthttp.ParseUint(f.value)
			if err != nil || h.length >= 0 && h.length != n {
				return errLength
			}
			h.length = n
		case transferEncodingField:
			if coded || !http1.Is(f.value, "chunked") {
				return errCoding
			}
			coded = true
		case connectionField:
			h.connection.add(f.value)
		case keepAliveField:
			h.noteKeepAlive(f.value)
		case contentTypeField:
			h.events = isEventStream(f.value)
		}
	}
	h.closes = h.closes || h.odd || h.connection.close || h.http10 && !h.connection.keepAlive || coded && h.length >= 0
	if coded && h.http10 {
		return errOldChunks
	} else if coded {
		h.length = chunked
	}
	return nil
}

func (h *replyHead) noteKeepAlive(list []byte) {
	const key, aDay = "timeout=", 24 * 60 * 60
	for len(list) > 0 {
		var token []byte
		if token, list = nextToken(list); hasPrefixFold(token, key) {
			if seconds, err := fasthttp.ParseUint(bytes.Trim(token[len(key):], `" `)); err == nil {
				h.keepAlive, h.closes = time.Duration(min(seconds, aDay))*time.Second, seconds == 0
			}
		}
	}
}

// readFinal reads up to the body of the final reply, or a switch of protocols. It
// calls interim after each head before that.
func (h *replyHead) readFinal(in *bufio.Reader, limit int, interim func()) error {
	for range maxInterimReplies + 1 {
		if err := h.read(in, limit); err != nil {
			return fmt.Errorf("reading the reply's head: %w", err)
		}
		if h.status >= fasthttp.StatusOK || h.status == fasthttp.StatusSwitchingProtocols {
			return nil
		}
		interim()
	}
	return errors.New("too many interim replies")
}
