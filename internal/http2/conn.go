// Package http2 is the server's side of one HTTP/2 connection (RFC 9113, to whose
// sections the comments refer): frames, stream states, flow control and validation.
//
// It does no I/O, reads no clock and takes no lock. Bytes and a time go in, and events
// and bytes come out, the same however the input was split. It knows nothing of
// handlers. Heads cross its boundary as HTTP/1.1 text, so that both protocols share
// one meaning for every field.
package http2

import (
	"encoding/binary"
	"slices"
	"time"

	"golang.org/x/net/http2/hpack"

	"github.com/fastserve/fastserve/internal/buffer"
)

// preface opens every connection (section 3.4).
const preface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"

const (
	// InitialWindow is the credit that every stream starts with. It is the protocol's
	// default, so it holds before the client has seen our settings too.
	InitialWindow = 65535

	// connectionWindow lets several uploads run at full speed across the world. It
	// is returned on receipt, so one unread body cannot use it up. The streams' own
	// windows are what bounds memory.
	connectionWindow = 16 << 20

	maxWindow = 1<<31 - 1
	tableSize = 4 << 10 // of the decoder: the protocol's default
)

// Limits are the bounds that a connection is given.
type Limits struct {
	MaxStreams int
	MaxHead    int // of a decoded head or trailer, with 32 bytes added for each field
}

// A phase is how far the client's greeting has come. A GOAWAY may be sent in any.
type phase uint8

const (
	awaitingPreface phase = iota
	awaitingSettings
	serving
)

// A Conn is the state of one connection. Each of its streams carries a T for the
// caller. It is not safe for concurrent use.
type Conn[T any] struct {
	// Out is the frames to send. The caller takes bytes from its front.
	Out buffer.Buffer

	limits    Limits
	newStream func() *Stream[T]
	phase     phase
	goneAway  bool

	streams []*Stream[T] // those not closed, by rising identifier
	lastID  uint32       // the highest that the client has used
	cutoff  uint32       // the highest that is served, once gone away

	decoder *hpack.Decoder
	block   block
	head    head

	unreturned int // credit that the connection's receive window is owed

	sendWindow    int64
	initialWindow int64      // the client's setting
	clientTable   uint32     // and another
	shrinkTable   bool       // the next header block must say that it heeds that
	first, last   *Stream[T] // the queue of those that have data and credit of their own

	// position counts DATA bytes and PINGs written. A PING carries it, so its answer
	// tells how far the client has read.
	position, pinged, confirmed uint64

	allowances
}

// Init readies a connection, and writes the server's preface. newStream returns a
// stream that is new or closed, for the connection to reuse.
func (c *Conn[T]) Init(limits Limits, newStream func() *Stream[T]) {
	*c = Conn[T]{
		limits: limits, newStream: newStream,
		sendWindow: InitialWindow, initialWindow: InitialWindow, clientTable: tableSize,
	}
	c.decoder = hpack.NewDecoder(tableSize, c.head.add)
	settings := appendSetting(make([]byte, 0, 2*settingSize), settingMaxStreams, limits.MaxStreams)
	c.write(frameSettings, 0, 0, appendSetting(settings, settingMaxHead, limits.MaxHead))
	c.writeWords(frameWindowUpdate, 0, connectionWindow-InitialWindow)
}

// A Kind is what an Event says of its stream.
type Kind uint8

// The kinds of event. After each, see [Stream.Receiving] and [Stream.Closed].
const (
	Nothing Kind = iota
	Request      // the stream has opened, and has its Head
	Data         // Event.Data is the next part of the body, which may be empty
	Trailer      // the stream has its Trailer
	Reset        // the client has reset the stream, or made an error on it
)

// An Event is what a frame meant.
type Event[T any] struct {
	Kind   Kind
	Stream *Stream[T]
	Data   []byte // points into the input
	Err    *Error // the client's, if it made one that ends a stream; Stream is nil if that never opened
}

// Receive takes the frame that in begins with, and returns how many bytes it used.
// That is 0 if more are needed. After an error, call GoAway with it and close.
func (c *Conn[T]) Receive(in []byte, now time.Duration) (e Event[T], used int, err *Error) {
	if c.phase == awaitingPreface {
		if n := min(len(in), len(preface)); string(in[:n]) != preface[:n] {
			return e, 0, errPreface
		} else if n < len(preface) {
			return e, 0, nil
		}
		c.phase = awaitingSettings
		return e, len(preface), nil
	}
	var f frame
	if used, err = f.read(in); used == 0 || err != nil {
		return e, used, err
	}
	c.now = max(c.now, now) // a step back would use up the allowances
	e, err = c.dispatch(&f)
	return e, used, err
}

func (c *Conn[T]) dispatch(f *frame) (e Event[T], err *Error) {
	if c.phase == awaitingSettings {
		if f.kind != frameSettings || f.has(flagAck) {
			return e, errPreface
		}
		c.phase = serving
	}
	if continues := f.kind == frameContinuation; continues != c.InBlock() || continues && f.stream != c.block.stream {
		return e, errContinuation
	}
	switch f.kind {
	case frameHeaders, frameContinuation:
		return c.receiveBlock(f)
	case frameData:
		return c.receiveData(f)
	case frameReset:
		return c.receiveReset(f)
	case frameWindowUpdate:
		return c.receiveCredit(f)
	case frameSettings:
		err = c.receiveSettings(f)
	case framePing:
		c.receivePing(f)
	case framePriority:
		if f.selfDependent {
			err = errDependency
		}
	}
	if err != nil {
		return e, err
	}
	return e, c.chat()
}

// Greeted reports whether the client's preface and settings have come.
func (c *Conn[T]) Greeted() bool { return c.phase == serving }

// Streams returns those that are not closed. It is valid until the next change.
func (c *Conn[T]) Streams() []*Stream[T] { return c.streams }

// find returns the stream that a frame is for, or nil if that has closed.
func (c *Conn[T]) find(id uint32) (*Stream[T], *Error) {
	if id > c.lastID || id%2 == 0 {
		return nil, errIdleStream
	}
	if i := c.index(id); i < len(c.streams) && c.streams[i].id == id {
		return c.streams[i], nil
	}
	return nil, nil
}

func (c *Conn[T]) index(id uint32) int {
	low, high := 0, len(c.streams)
	for low < high {
		if middle := (low + high) / 2; c.streams[middle].id < id {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low
}

func (c *Conn[T]) remove(s *Stream[T]) {
	i := c.index(s.id)
	c.streams = slices.Delete(c.streams, i, i+1)
}

// Memory returns the bytes that the connection's own buffers hold.
func (c *Conn[T]) Memory() int { return c.Out.Cap() + c.block.bytes.Cap() }

// Trim lets go of what a connection that is about to wait does not need.
func (c *Conn[T]) Trim() {
	c.Out.Shrink()
	c.block.bytes.Shrink()
	if len(c.streams) == 0 && cap(c.streams) > 32 {
		c.streams = nil
	}
	if c.block.pinned { // the decoder points into its last input, which is a whole buffer
		c.block.pinned = false
		c.decoder.SetEmitEnabled(false)
		_ = c.decodeAll(anyField)
	}
}

// Ping asks the client to confirm that it has read everything written so far.
func (c *Conn[T]) Ping() {
	c.position++
	c.pinged = c.position
	c.writeWords(framePing, 0, uint32(c.position>>32), uint32(c.position))
}

// Pinging reports whether the latest Ping is unanswered.
func (c *Conn[T]) Pinging() bool { return c.confirmed < c.pinged }

// Unconfirmed returns the DATA bytes written that the client is not known to have read.
func (c *Conn[T]) Unconfirmed() uint64 { return c.position - c.confirmed }

func (c *Conn[T]) receivePing(f *frame) {
	if !f.has(flagAck) {
		c.write(framePing, flagAck, 0, f.payload)
	} else if position := binary.BigEndian.Uint64(f.payload); position <= c.pinged {
		c.confirmed = max(c.confirmed, position)
	}
}

// Warn writes a GOAWAY that stops the client from opening streams and refuses none
// that are on their way, and a Ping to tell when those have come (section 6.8).
func (c *Conn[T]) Warn() {
	if !c.goneAway { // the identifier may not rise
		c.writeWords(frameGoAway, 0, maxStreamID, uint32(NoError))
	}
	c.Ping()
}

// GoAway says that no further stream will be served. err may be nil.
func (c *Conn[T]) GoAway(err *Error) {
	if !c.goneAway {
		c.goneAway, c.cutoff = true, c.lastID
	}
	if err == nil {
		err = &Error{Code: NoError}
	}
	payload := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, c.cutoff), uint32(err.Code))
	c.write(frameGoAway, 0, 0, append(payload, err.Reason...))
}
