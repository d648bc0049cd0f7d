package proxy

import (
	"bufio"
	"io"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/http1"
)

// chunkReader decodes a chunked reply. fasthttp's decoder holds a chunk's last
// bytes until the CRLF after them, which some backends send only with the next
// chunk: their events would each arrive one late.
type chunkReader struct {
	in      *bufio.Reader
	header  *fasthttp.ResponseHeader // takes the trailers
	decoder http1.Body
}

func (c *chunkReader) start(in *bufio.Reader, header *fasthttp.ResponseHeader) {
	c.in, c.header = in, header
	c.decoder.Start(http1.Chunked, in.Size())
}

// Read waits only if it has nothing to return.
func (c *chunkReader) Read(p []byte) (n int, err error) {
	if direct := min(c.decoder.Direct(), int64(len(p))); direct > 0 && c.in.Buffered() == 0 {
		n, err = c.in.Read(p[:direct]) // a large read skips the buffer
		_, _ = c.decoder.Next(p[:n], n)
		return n, unexpectedIfEOF(err)
	}
	for {
		if n, err = c.readArrived(p); n > 0 || err != nil || len(p) == 0 {
			return n, err
		}
		if _, err = c.in.Peek(c.in.Buffered() + 1); err != nil {
			return 0, unexpectedIfEOF(err)
		}
	}
}

// readArrived is a Read that never waits, and so may return nothing.
func (c *chunkReader) readArrived(p []byte) (n int, err error) {
	for !c.decoder.Done() {
		arrived, _ := c.in.Peek(c.in.Buffered())
		piece, malformed := c.decoder.Next(arrived, len(p)-n)
		if malformed != nil {
			return n, malformed
		}
		if piece.Used == 0 {
			return n, nil
		}
		n += copy(p[n:], piece.Data)
		_, _ = c.in.Discard(piece.Used - len(piece.Trailer))
		if len(piece.Trailer) > 0 {
			if err := c.header.ReadTrailer(c.in); err != nil {
				return n, unexpectedIfEOF(err)
			}
		}
	}
	return n, io.EOF
}

func unexpectedIfEOF(err error) error {
	if err == io.EOF { //nolint:errorlint // only the bare one passes for a body's end
		return io.ErrUnexpectedEOF
	}
	return err
}
