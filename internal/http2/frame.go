package http2

import "encoding/binary"

// A frameType is one of the kinds of frame in section 6.
type frameType uint8

const (
	frameData frameType = iota
	frameHeaders
	framePriority
	frameReset
	frameSettings
	framePushPromise
	framePing
	frameGoAway
	frameWindowUpdate
	frameContinuation
)

const (
	flagEndStream  = 0x01
	flagAck        = 0x01
	flagEndHeaders = 0x04
	flagPadded     = 0x08
	flagPriority   = 0x20
)

const (
	headerSize   = 9
	prioritySize = 5
	settingSize  = 6

	// maxFrame is the largest payload either way. It is the protocol's default, and
	// that of a TLS record.
	maxFrame = 16 << 10

	maxStreamID = 1<<31 - 1
)

// A frame is one whose syntax is valid. Its payload points into the input.
type frame struct {
	kind    frameType
	flags   uint8
	stream  uint32
	length  int    // as flow control counts it, with any padding
	payload []byte // without padding or priority

	selfDependent bool // its priority names its own stream
}

func (f *frame) has(flag uint8) bool { return f.flags&flag != 0 }

// read parses the frame that in begins with, and returns its size on the wire. That
// is 0 if the frame is incomplete.
func (f *frame) read(in []byte) (size int, err *Error) {
	if len(in) < headerSize {
		return 0, nil
	}
	length := int(binary.BigEndian.Uint32(in) >> 8)
	if length > maxFrame {
		return 0, errFrameSize
	}
	if size = headerSize + length; len(in) < size {
		return 0, nil
	}
	*f = frame{kind: frameType(in[3]), flags: in[4], stream: uint31(in[5:]), length: length, payload: in[headerSize:size]}
	return size, f.check()
}

func (f *frame) check() *Error {
	wantStream, sizeOK := true, true
	switch f.kind {
	case frameData, frameHeaders:
		if err := f.unwrap(); err != nil {
			return err
		}
	case framePriority:
		sizeOK = f.length == prioritySize
		f.selfDependent = sizeOK && uint31(f.payload) == f.stream
	case frameReset:
		sizeOK = f.length == 4
	case frameSettings:
		wantStream, sizeOK = false, f.length%settingSize == 0 && (f.length == 0 || !f.has(flagAck))
	case framePushPromise:
		return errPush
	case framePing:
		wantStream, sizeOK = false, f.length == 8
	case frameGoAway:
		wantStream, sizeOK = false, f.length >= 8
	case frameWindowUpdate:
		wantStream, sizeOK = f.stream != 0, f.length == 4
	case frameContinuation:
	default: // to be ignored (section 4.1)
		return nil
	}
	switch {
	case !sizeOK:
		return errFrameSize
	case wantStream != (f.stream != 0):
		return errFrameStream
	}
	return nil
}

// unwrap takes the padding and the priority off a payload.
func (f *frame) unwrap() *Error {
	p, padding := f.payload, 0
	if f.has(flagPadded) {
		if len(p) == 0 {
			return errFrameSize
		}
		p, padding = p[1:], int(p[0])
	}
	if f.kind == frameHeaders && f.has(flagPriority) {
		if len(p) < prioritySize {
			return errFrameSize
		}
		p, f.selfDependent = p[prioritySize:], uint31(p) == f.stream
	}
	if padding > len(p) {
		return errPadding
	}
	f.payload = p[:len(p)-padding]
	return nil
}

func uint31(b []byte) uint32 { return binary.BigEndian.Uint32(b) & maxStreamID }

// write adds a frame to the output.
func (c *Conn[T]) write(kind frameType, flags uint8, stream uint32, payload []byte) {
	b := c.Out.Extend(headerSize + len(payload))
	binary.BigEndian.PutUint32(b, uint32(len(payload))<<8|uint32(kind))
	b[4] = flags
	binary.BigEndian.PutUint32(b[5:], stream)
	copy(b[headerSize:], payload)
}

// writeWords is write for a payload of one or two numbers.
func (c *Conn[T]) writeWords(kind frameType, stream uint32, words ...uint32) {
	payload := make([]byte, 0, 8)
	for _, word := range words {
		payload = binary.BigEndian.AppendUint32(payload, word)
	}
	c.write(kind, 0, stream, payload)
}
