package h2client

import (
	"crypto/tls"
	"fmt"
	"slices"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// Fields are names and values, in turn and in the order of the wire.
type Fields []string

// Values returns the values of the fields that have the name.
func (f Fields) Values(name string) (values []string) {
	for pair := range slices.Chunk(f, 2) {
		if pair[0] == name {
			values = append(values, pair[1])
		}
	}
	return values
}

// Get returns the first value for the name, or "".
func (f Fields) Get(name string) string { return append(f.Values(name), "")[0] }

// A Frame describes one that the server sent on a stream.
type Frame struct {
	http2.FrameHeader
	At time.Time
}

// A Reply is what the server has sent on a stream.
type Reply struct {
	Interim []Fields // the 1xx heads
	Status  int      // 0 until the final head
	Head    Fields
	Block   []byte // the final head, as it was encoded
	Body    []byte
	Size    int // of the body, even if that is discarded
	Trailer Fields
	Ended   bool          // by END_STREAM
	Reset   bool          // by RST_STREAM, which may follow the end
	Code    http2.ErrCode // of the first reset
	Frames  []Frame       // all but WINDOW_UPDATE
	Window  int64         // what the client may still send
}

// String returns the status and the body, as in "200 hello", or else how the
// stream failed, as in "reset CANCEL".
func (r Reply) String() string {
	switch {
	case r.Ended:
		return fmt.Sprintf("%d %s", r.Status, r.Body)
	case r.Reset:
		return fmt.Sprint("reset ", r.Code)
	}
	return fmt.Sprintf("unfinished, with status %d and %d bytes", r.Status, r.Size)
}

// A Stream is one request and its reply.
type Stream struct {
	ID   uint32
	conn *Conn

	reply Reply
	// Both windows are offsets from their initial size, which SETTINGS can change.
	sendOffset, receiveOffset int64
}

// Head returns the pseudo-header fields of a request to the host "test", and then the others.
func (c *Conn) Head(method, path string, fields ...string) Fields {
	scheme := "http"
	if _, ok := c.nc.(*tls.Conn); ok {
		scheme = "https"
	}
	return append(Fields{":method", method, ":scheme", scheme, ":authority", "test", ":path", path}, fields...)
}

// Get sends a whole GET request.
func (c *Conn) Get(path string, fields ...string) *Stream {
	return c.Open(c.Head("GET", path, fields...), true)
}

// Post sends the head of a POST request, and leaves the stream open for its body.
func (c *Conn) Post(path string, fields ...string) *Stream {
	return c.Open(c.Head("POST", path, fields...), false)
}

// Open starts the next stream with any head. It heeds neither the server's limit
// on streams nor a GOAWAY.
func (c *Conn) Open(head Fields, end bool) (s *Stream) {
	c.update(func() {
		s = c.stream(c.nextID)
		s.headers(head, end)
	})
	return s
}

// Stream returns the stream with the identifier, for a caller that opens it with
// [Conn.Frame]. Later calls of Open use higher identifiers.
func (c *Conn) Stream(id uint32) (s *Stream) {
	c.update(func() { s = c.stream(id) })
	return s
}

func (c *Conn) stream(id uint32) *Stream {
	if c.streams[id] == nil {
		c.streams[id] = &Stream{ID: id, conn: c}
		c.nextID = max(c.nextID, (id+1)|1)
	}
	return c.streams[id]
}

// Encode returns a header block. It changes the connection's table, so blocks
// must be sent in the order in which they were encoded.
func (c *Conn) Encode(fields Fields) (block []byte) {
	c.update(func() { block = c.encode(fields) })
	return block
}

func (c *Conn) encode(fields Fields) []byte {
	c.block.Reset()
	for pair := range slices.Chunk(fields, 2) {
		_ = c.encoder.WriteField(hpack.HeaderField{Name: pair[0], Value: pair[1]})
	}
	return slices.Clone(c.block.Bytes())
}

// ResizeTable makes the next header block open with a table size update.
func (c *Conn) ResizeTable(size uint32) { c.update(func() { c.encoder.SetMaxDynamicTableSize(size) }) }

// Headers sends a header block, such as a trailer, in as many frames as it needs.
func (s *Stream) Headers(fields Fields, end bool) { s.conn.update(func() { s.headers(fields, end) }) }

func (s *Stream) headers(fields Fields, end bool) {
	block, framer := s.conn.encode(fields), s.conn.framer
	n := min(len(block), DefaultFrameSize)
	_ = framer.WriteHeaders(http2.HeadersFrameParam{StreamID: s.ID, BlockFragment: block[:n], EndStream: end, EndHeaders: n == len(block)})
	for block = block[n:]; len(block) > 0; block = block[n:] {
		n = min(len(block), DefaultFrameSize)
		_ = framer.WriteContinuation(s.ID, n == len(block), block[:n])
	}
}

// Data sends one DATA frame, whether or not the windows allow it. Padding that is
// not nil makes it a padded frame.
func (s *Stream) Data(data, padding []byte, end bool) {
	s.conn.update(func() { s.data(data, padding, end) })
}

func (s *Stream) data(data, padding []byte, end bool) {
	cost := int64(len(data))
	if padding != nil {
		cost += int64(1 + len(padding))
	}
	s.sendOffset -= cost
	s.conn.state.Window -= cost
	_ = s.conn.framer.WriteDataPadded(s.ID, end, data, padding)
}

// Send sends body as the windows allow. It fails if the stream is reset first.
func (s *Stream) Send(body []byte, end bool) error {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	room := func() int { return int(max(0, min(c.sendWindow+s.sendOffset, c.state.Window, DefaultFrameSize))) }
	for more := len(body) > 0 || end; more; more = len(body) > 0 {
		if err := c.wait(func() bool { return len(body) == 0 || room() > 0 || s.reply.Reset }); err != nil {
			return err
		}
		if s.reply.Reset {
			return http2.StreamError{StreamID: s.ID, Code: s.reply.Code}
		}
		n := min(len(body), room())
		s.data(body[:n], nil, end && n == len(body))
		body = body[n:]
		c.changed.Broadcast()
	}
	return nil
}

// Reset sends RST_STREAM.
func (s *Stream) Reset(code http2.ErrCode) {
	s.conn.update(func() { _ = s.conn.framer.WriteRSTStream(s.ID, code) })
}

// Grant lets the server send n more bytes on the stream.
func (s *Stream) Grant(n uint32) { s.conn.update(func() { s.grant(n) }) }

func (s *Stream) grant(n uint32) {
	s.receiveOffset += int64(n)
	_ = s.conn.framer.WriteWindowUpdate(s.ID, n)
}

// Reply waits until the server has ended or reset the stream.
func (s *Stream) Reply() (Reply, error) {
	return s.Await(func(r Reply) bool { return r.Ended || r.Reset })
}

// SoFar returns what has come, without waiting.
func (s *Stream) SoFar() Reply {
	reply, _ := s.Await(func(Reply) bool { return true })
	return reply
}

// Await waits until done is true, and fails if the connection ends or the
// patience runs out first. done must not call the Conn or a Stream.
func (s *Stream) Await(done func(Reply) bool) (Reply, error) {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.wait(func() bool {
		s.reply.Window = c.sendWindow + s.sendOffset
		return done(s.reply)
	})
	if err != nil {
		err = fmt.Errorf("stream %d (%.100s): %w", s.ID, s.reply, err)
	}
	return s.reply, err
}
