package proxy

import (
	"errors"
	"io"
	"io/fs"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/upstream"
)

// replyStream is a reply's body as the server reads it, after the handler has
// returned. The server closes it however the reply ends.
type replyStream struct {
	x        *exchange // nil once finished
	body     io.Reader
	gathered []byte // decoded already, to go first
	endless  bool   // events, of no declared length
	end      error  // what Read returns once finished
}

func (x *exchange) startStream(body io.Reader) error {
	h, out := &x.reply.Header, &x.ctx.Response
	length := max(h.ContentLength(), chunked)
	s := &replyStream{x: x, body: body, gathered: x.wire, endless: length == chunked && isEventStream(h.ContentType())}
	if s.endless {
		if _, err := x.conn.Detach(); err != nil {
			return err
		}
	} else {
		x.conn.OutlastDrain()
	}
	if h.ContentLength() == chunked {
		x.copyReplyHead(chunkedBody)
	} else {
		x.copyReplyHead(plainBody)
	}
	if h.StatusCode() >= fasthttp.StatusMultipleChoices {
		x.closeIfUploading()
	}
	if length == chunked && !s.endless {
		out.SetBodyStream(bulkStream{s}, length)
	} else {
		out.SetBodyStream(s, length)
	}
	// fasthttp flushes each chunk, so a head can go with a first one that is here.
	// It buffers a body of known length unless the head has gone before it.
	out.ImmediateHeaderFlush = length != chunked || len(s.gathered) == 0
	return nil
}

// Read fails if the backend's body is cut short, and the server then closes the
// client's connection without completing the reply.
func (s *replyStream) Read(p []byte) (int, error) {
	x := s.x
	if x == nil {
		return 0, s.end
	}
	if len(s.gathered) > 0 {
		n := copy(p, s.gathered)
		s.gathered = s.gathered[n:]
		return n, nil
	}
	n, err := s.body.Read(p)
	switch {
	case err == nil:
		return n, nil
	case err == io.EOF:
		// The connection goes back before the client has the last bytes, so that
		// it is there for that client's next request.
		x.copyTrailers()
		s.finish(true, io.EOF)
	case s.endless && errors.Is(x.conn.Err(), upstream.ErrCancelled):
		s.finish(false, io.EOF) // a drain: the client will reconnect elsewhere
	default:
		s.finish(false, x.reportCutReply(err))
	}
	return n, s.end
}

// Close drops the backend's connection, unless the body has been read to its end.
func (s *replyStream) Close() error {
	if s.x != nil {
		s.finish(false, fs.ErrClosed)
	}
	return nil
}

func (s *replyStream) finish(complete bool, end error) {
	s.x.finish(complete)
	*s = replyStream{end: end}
}

// bulkStream is a replyStream of unknown length that sends larger chunks than the
// 4 KiB that fasthttp would read.
type bulkStream struct{ *replyStream }

func (bulkStream) SupportsBodyWriteTo() bool { return true }

func (s bulkStream) WriteTo(w io.Writer) (int64, error) { return pump(w, s.replyStream) }

// pump copies through a pooled buffer. It hides the methods with which either
// side would bring its own.
func pump(dst io.Writer, src io.Reader) (int64, error) {
	buf := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buf)
	return io.CopyBuffer(struct{ io.Writer }{dst}, struct{ io.Reader }{src}, buf[:])
}
