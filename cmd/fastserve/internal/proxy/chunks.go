package proxy

import (
	"bufio"
	"bytes"
	"io"
	"strconv"
)

// chunkPart is the line that follows the data in hand.
type chunkPart uint8

const (
	sizeLine chunkPart = iota
	chunkEnd
	trailerLine
	bodyEnd
)

// chunkReader decodes a chunked reply. It gives a chunk's data without waiting for
// the line end after it, which some backends send only with the next chunk: their
// events would each arrive one late.
type chunkReader struct {
	in    *bufio.Reader
	limit int // of a line, and of the trailer
	left  int64
	next  chunkPart
	lines section // the trailer, at the end
}

func (c *chunkReader) start(in *bufio.Reader, limit int) {
	c.in, c.limit, c.left, c.next = in, limit, 0, sizeLine
	c.lines.reset()
}

// Read waits only if it has nothing to return.
func (c *chunkReader) Read(p []byte) (n int, err error) {
	if direct := min(c.left, int64(len(p))); direct > 0 && c.in.Buffered() == 0 {
		n, err = c.in.Read(p[:direct]) // a large read skips the buffer
		c.left -= int64(n)
		return n, unexpectedIfEOF(err)
	}
	for {
		if n, err = c.readArrived(p); n > 0 || err != nil || len(p) == 0 {
			return n, err
		}
		if _, err = c.in.Peek(1); err != nil {
			return 0, unexpectedIfEOF(err)
		}
	}
}

// readArrived is a Read that never waits, and so may return nothing.
func (c *chunkReader) readArrived(p []byte) (n int, err error) {
	for c.next != bodyEnd {
		if c.left > 0 {
			size := int(min(c.left, int64(min(len(p)-n, c.in.Buffered()))))
			if size == 0 {
				return n, nil
			}
			_, _ = c.in.Read(p[n : n+size])
			n, c.left = n+size, c.left-int64(size)
			continue
		}
		line, err := c.lines.takeLine(c.in, c.limit)
		if line != nil {
			err = c.follow(line)
		}
		if line == nil || err != nil {
			return n, err
		}
	}
	return n, io.EOF
}

func (c *chunkReader) follow(line []byte) error {
	switch {
	case c.next == trailerLine && len(line) > 0:
		return c.lines.addField(line)
	case c.next == trailerLine:
		c.next = bodyEnd
		return nil
	case c.next == chunkEnd && len(line) > 0:
		return errChunk
	case c.next == chunkEnd:
		c.next = sizeLine
	default:
		digits, _, _ := bytes.Cut(line, []byte(";"))
		size, err := strconv.ParseUint(string(trimSpace(digits)), 16, 63)
		if err != nil {
			return errChunk
		}
		if c.left, c.next = int64(size), chunkEnd; size == 0 {
			c.next = trailerLine
		}
	}
	c.lines.reset()
	return nil
}

// sizedReader reads a reply of declared length. The end comes with the last bytes,
// since the server may ask for no more.
type sizedReader struct {
	in   io.Reader
	left int
}

func (s *sizedReader) Read(p []byte) (int, error) {
	n, err := s.in.Read(p[:min(len(p), s.left)])
	if s.left -= n; s.left == 0 {
		return n, io.EOF
	}
	return n, unexpectedIfEOF(err)
}

func unexpectedIfEOF(err error) error {
	if err == io.EOF { //nolint:errorlint // only the bare one passes for a body's end
		return io.ErrUnexpectedEOF
	}
	return err
}
