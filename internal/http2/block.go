package http2

import "github.com/fastserve/fastserve/internal/buffer"

const (
	// A header block may be twice the limit on a head, so that one a little over it
	// gets a 431 and does not end the connection. It may be minBlock whatever the limit.
	minBlock = 128 << 10

	// spareFrames is how many frames a block may take beyond those that its bytes need.
	spareFrames = 128
)

// anyField is a header block that changes no table (RFC 7541, appendix A).
var anyField = []byte{0x82}

// A block is a header block that is being received (section 4.3).
type block struct {
	stream        uint32 // or 0 between blocks
	ends          bool
	selfDependent bool
	pinned        bool // the decoder has been given input since Trim
	frames        int
	bytes         buffer.Buffer // unless one frame has them all
}

// InBlock reports whether a header block has begun and not ended.
func (c *Conn[T]) InBlock() bool { return c.block.stream != 0 }

// AwaitsHead reports whether the client is in the middle of anything but a body,
// given the input that Receive has left.
func (c *Conn[T]) AwaitsHead(rest []byte) bool {
	return c.InBlock() || len(rest) > 0 && (len(rest) < 4 || frameType(rest[3]) != frameData)
}

func (c *Conn[T]) receiveBlock(f *frame) (e Event[T], err *Error) {
	b, payload := &c.block, f.payload
	if f.kind == frameHeaders {
		b.stream, b.ends, b.selfDependent, b.frames = f.stream, f.has(flagEndStream), f.selfDependent, 0
	}
	if b.frames++; b.frames > 1 || !f.has(flagEndHeaders) {
		size := b.bytes.Len() + len(payload)
		if size > minBlock && size/2 > c.limits.MaxHead || b.frames > spareFrames+size/maxFrame {
			return e, errBlockSize
		}
		b.bytes.Append(payload)
		if !f.has(flagEndHeaders) {
			return e, nil
		}
		payload = b.bytes.Bytes()
		defer b.bytes.Release()
	}
	id := b.stream
	b.stream = 0
	switch s, err := c.find(id); {
	case id%2 == 0:
		return e, errStreamID
	case err != nil:
		return c.open(id, payload)
	case s != nil:
		return c.receiveTrailer(s, payload)
	}
	return e, c.dropBlock(id, payload)
}

// open takes a request's head.
func (c *Conn[T]) open(id uint32, payload []byte) (e Event[T], err *Error) {
	c.lastID = id
	if c.goneAway {
		c.expectLate(InitialWindow)
		return e, c.dropBlock(id, payload)
	}
	s, h := c.newStream(), &c.head
	value, text, marks := s.Value, s.Head[:0], s.Marks[:0]
	*s = Stream[T]{}
	s.Value, s.Head, s.Marks = value, text, marks
	if err := c.decode(payload, s); err != nil {
		return e, err
	}
	fault := h.finish(c.block.ends)
	s.Head, s.Marks = h.take()
	switch s.TooLarge, s.IsHead, s.left = h.tooLarge, h.method == "HEAD", h.length; {
	case c.block.selfDependent:
		fault = errDependency
	case fault == nil && len(c.streams) >= c.limits.MaxStreams:
		fault = errRefused
	}
	if fault != nil {
		return c.fail(id, nil, fault)
	}
	s.id, s.state, s.receiveWindow = id, sending, InitialWindow
	if !c.block.ends {
		s.state |= receiving
	}
	c.streams = append(c.streams, s)
	c.chatter.earn(chatPerRequest)
	return Event[T]{Kind: Request, Stream: s}, nil
}

func (c *Conn[T]) receiveTrailer(s *Stream[T], payload []byte) (e Event[T], err *Error) {
	if err := c.decode(payload, nil); err != nil {
		return e, err
	}
	h := &c.head
	fault := h.finish(true)
	trailer, _ := h.take()
	switch {
	case !s.Receiving():
		fault = errEnded
	case !c.block.ends:
		fault = errTrailer
	case c.block.selfDependent:
		fault = errDependency
	case s.left > 0:
		fault = errLength
	}
	if fault != nil {
		return c.fail(s.id, s, fault)
	}
	s.Trailer, s.TooLarge = trailer, s.TooLarge || h.tooLarge
	c.end(s, receiving)
	return Event[T]{Kind: Trailer, Stream: s}, nil
}

// dropBlock takes a block for a stream that has closed or will not be served. It is
// decoded all the same, since later blocks depend on it.
func (c *Conn[T]) dropBlock(id uint32, payload []byte) *Error {
	if err := c.decode(payload, nil); err != nil {
		return err
	}
	c.head.take()
	if c.head.fault == errPseudo && (!c.goneAway || id <= c.cutoff) { // it is no late trailer
		return errStreamID
	}
	return c.chat()
}

// decode has c.head take a block as the head of s or, if that is nil, as a trailer.
func (c *Conn[T]) decode(payload []byte, s *Stream[T]) *Error {
	h := &c.head
	*h = head{}
	if h.room, h.length, h.trailer, h.begun = c.limits.MaxHead, -1, s == nil, s == nil; s != nil {
		h.text, h.marks = s.Head, s.Marks
	}
	c.block.pinned = true
	c.decoder.SetEmitEnabled(true)
	// A block may open with two changes of table size (RFC 7541, section 4.2), and the
	// decoder allows one. So each is shown to it as a block of its own.
	for range 2 {
		n := sizeUpdateLen(payload)
		if n == 0 {
			break
		}
		if err := c.decodeAll(payload[:n]); err != nil {
			return err
		}
		payload = payload[n:]
	}
	return c.decodeAll(payload)
}

func (c *Conn[T]) decodeAll(payload []byte) *Error {
	if _, err := c.decoder.Write(payload); err != nil || c.decoder.Close() != nil {
		return errCompression
	}
	return nil
}

// sizeUpdateLen returns the length of the size update that a block begins with, if any.
func sizeUpdateLen(b []byte) (n int) {
	if len(b) == 0 || b[0]&0xe0 != emptyTable {
		return 0
	}
	for more := b[0]&0x1f == 0x1f; more && n+1 < len(b); more = b[n]&0x80 != 0 {
		n++
	}
	return n + 1
}
