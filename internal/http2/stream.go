package http2

import "encoding/binary"

// A state is the directions in which a stream is open (section 5.1).
//
//	                     ┌─ request ends ─▶ sending ──── reply ends ───┐
//	HEADERS ─▶ both open ┤                                             ├─▶ closed
//	                     └─ reply ends ───▶ receiving ── request ends ─┘
//
// RST_STREAM, from either side, closes it from any state.
type state uint8

const (
	receiving state = 1 << iota
	sending

	closed state = 0
)

// A Stream is one request and its reply.
type Stream[T any] struct {
	Value T

	// Head is the request's head as HTTP/1.1 text, and Trailer its trailer. Either is
	// empty if it was TooLarge.
	Head, Trailer []byte
	TooLarge      bool
	IsHead        bool // the method is HEAD

	// Marks spares a parser from checking Head again. It has the offset of the request
	// line's end, and then of each field's colon and end. It is empty if a value has a
	// tab or another control character, of which HTTP/1.1 takes its own view.
	Marks []int32

	id    uint32
	state state

	left          int64 // of the length that the request declared, or negative
	receiveWindow int

	credit   int64 // the send window, as an offset from the client's setting
	data     []byte
	trailer  []byte // a header block, to follow the data
	ends     bool   // the stream ends after both
	queued   bool
	next     *Stream[T]
	position uint64 // the connection's, after this stream's latest DATA
}

// Receiving reports whether more of the request may come.
func (s *Stream[T]) Receiving() bool { return s.state&receiving != 0 }

// Sending reports whether more of the reply may be sent.
func (s *Stream[T]) Sending() bool { return s.state&sending != 0 }

// Closed reports whether the connection has forgotten the stream.
func (s *Stream[T]) Closed() bool { return s.state == closed }

// end closes one direction of a stream in the ordinary way.
func (c *Conn[T]) end(s *Stream[T], direction state) {
	if direction == sending {
		c.resets.earn(1)
	}
	if s.state &^= direction; s.state == closed {
		c.remove(s)
	}
}

// Reset closes a stream and tells the client, unless it is closed already.
func (c *Conn[T]) Reset(s *Stream[T], code Code) {
	if !s.Closed() {
		c.writeWords(frameReset, s.id, uint32(code))
		c.Forget(s)
	}
}

// Forget closes a stream without a word, and lets go of its unsent data.
func (c *Conn[T]) Forget(s *Stream[T]) {
	if s.Receiving() {
		c.expectLate(s.receiveWindow)
	}
	if !s.Closed() {
		c.remove(s)
	}
	c.dequeue(s)
	s.state, s.data, s.trailer = closed, nil, nil
}

// fail ends a stream for the client's error. s is nil if it never opened.
func (c *Conn[T]) fail(id uint32, s *Stream[T], err *Error) (Event[T], *Error) {
	c.writeWords(frameReset, id, uint32(err.Code))
	if s != nil {
		c.Forget(s)
	} else {
		c.expectLate(InitialWindow)
	}
	return Event[T]{Kind: Reset, Stream: s, Err: err}, c.countReset()
}

func (c *Conn[T]) receiveReset(f *frame) (e Event[T], err *Error) {
	s, err := c.find(f.stream)
	switch {
	case err != nil:
		return e, err
	case s == nil:
		return e, c.chat()
	}
	if e = (Event[T]{Kind: Reset, Stream: s}); s.Sending() { // otherwise it only abandons an upload that has its reply
		err = c.countReset()
	}
	c.Forget(s)
	return e, err
}

// receiveData counts the whole frame against the connection's window, whatever
// becomes of it (section 6.9).
func (c *Conn[T]) receiveData(f *frame) (e Event[T], err *Error) {
	s, err := c.find(f.stream)
	if err != nil {
		return e, err
	}
	// A sixty-fourth of the window is rare enough to cost nothing. Credit for data
	// that is dropped goes back at once, since nothing else may follow it.
	if c.unreturned += f.length; c.unreturned >= connectionWindow/64 || c.unreturned > 0 && (s == nil || s.state != receiving|sending) {
		c.writeWords(frameWindowUpdate, 0, uint32(c.unreturned))
		c.unreturned = 0
	}
	size, ends := int64(len(f.payload)), f.has(flagEndStream)
	switch {
	case s == nil:
		return e, c.dropLate(f.length)
	case !s.Receiving():
		return c.fail(s.id, s, errEnded)
	case f.length > s.receiveWindow:
		return c.fail(s.id, s, errWindow)
	// A client that has its reply may stop short, as curl does.
	case s.left >= 0 && (size > s.left || ends && size < s.left && s.Sending()):
		return c.fail(s.id, s, errLength)
	}
	s.receiveWindow -= f.length
	if s.left >= 0 {
		s.left -= size
	}
	if ends {
		c.end(s, receiving)
	}
	if size == 0 && !ends {
		err = c.chat()
	} else {
		c.chatter.earn(chatPerFrame)
	}
	return Event[T]{Kind: Data, Stream: s, Data: f.payload}, err
}

// Offer lets the client have up to room bytes of a stream's body on their way. Credit
// goes in steps of a quarter of that.
func (c *Conn[T]) Offer(s *Stream[T], room int) {
	if more := room - s.receiveWindow; s.Receiving() && more > room/4 {
		s.receiveWindow = room
		c.writeWords(frameWindowUpdate, s.id, uint32(more))
	}
}

// Wants reports whether the rest of the request may need more than that many bytes.
func (s *Stream[T]) Wants(bytes int) bool {
	return s.Receiving() && (s.left < 0 || s.left > int64(bytes))
}

func (c *Conn[T]) receiveCredit(f *frame) (e Event[T], err *Error) {
	credit := int64(binary.BigEndian.Uint32(f.payload) & maxWindow)
	if f.stream == 0 {
		if credit == 0 {
			return e, errNoCredit
		} else if c.sendWindow += credit; c.sendWindow > maxWindow {
			return e, errOverflow
		}
		return e, c.repay(credit)
	}
	switch s, err := c.find(f.stream); {
	case err != nil:
		return e, err
	case s == nil:
	case credit == 0:
		return c.fail(s.id, s, errNoCredit)
	case c.window(s)+credit > maxWindow:
		return c.fail(s.id, s, errOverflow)
	default:
		s.credit += credit
		c.enqueue(s)
	}
	return e, c.repay(credit)
}
