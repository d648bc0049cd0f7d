package serve1

import (
	"bufio"
	"errors"
	"io"
	"os"
	"time"

	"github.com/panjf2000/gnet/v2/pkg/pool/byteslice"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/failure"
	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/internal/socket"
)

// streamReply has fasthttp write a reply whose body is a stream, or has a trailer.
// The runner stays with it until it ends.
func (s *Session) streamReply() error {
	if err := s.flush(); err != nil {
		return err
	}
	s.x.Tally.Flush()
	s.trim()
	s.x.DropStale()
	c, ctx := s.turn.conn, s.x.Ctx
	if s.x.Limits.WriteTimeout > 0 && !s.req.writeDeadline {
		s.req.deadlines = true
		// The stream's writer is running already, and may be setting its own.
		ctx.UnlessWriteDeadline(func() { _ = c.SetWriteDeadline(time.Now().Add(s.x.Limits.WriteTimeout)) })
	}
	defer s.x.CancelAtDrain()()

	w, ok := s.driver.writers.Get().(*bufio.Writer)
	if !ok {
		w = bufio.NewWriterSize(nil, s.x.Host.Base.WriteBufferSize) // 0 is 4 KiB, as in fasthttp
	}
	sink := &replySink{session: s, conn: c}
	if _, ok := ctx.Response.BodyStream().(filePart); ok && c.Bare() && s.x.ReplyLength() > 0 && ctx.SendsBody() {
		// The head must leave the buffer before sendfile can be used, but not the kernel.
		ctx.Response.ImmediateHeaderFlush, sink.fileFollows = true, true
	}
	w.Reset(sink)
	var err error
	if s.scanner.HTTP10 && ctx.Response.IsBodyStream() && s.x.ReplyLength() < 0 {
		err = s.writeUntilClose(w, sink)
	} else if err = ctx.Response.Write(w); err == nil {
		err = w.Flush()
	}
	w.Reset(nil)
	s.driver.writers.Put(w)
	s.x.Now = clock.Now()
	if either, _ := ctx.TakeDeadlines(); either { // the stream's writer may set them too
		s.req.deadlines = true
	}
	if err != nil {
		s.x.AbandonContext()
		return sink.blame(err)
	}
	return nil
}

// writeUntilClose writes a stream of unknown length to an HTTP/1.0 client, which
// cannot read chunks (RFC 9112, section 6.3).
func (s *Session) writeUntilClose(w *bufio.Writer, sink *replySink) error {
	reply := &s.x.Ctx.Response
	reply.Header.Del(fasthttp.HeaderTransferEncoding)
	reply.Header.Del(fasthttp.HeaderTrailer)
	if err := errors.Join(reply.Header.Write(w), w.Flush()); err != nil || !s.x.Ctx.SendsBody() {
		return errors.Join(err, reply.CloseBodyStream())
	}
	whole := false
	defer func() {
		if !whole { // a FIN would make the part that was sent look like all of it
			s.turn.conn.Abort(reactor.WriteFailure(sink.err))
		}
	}()
	err := reply.BodyWriteTo(sink)
	whole = err == nil
	return err
}

// A filePart is a body stream that reads a file at an offset of its own, so that many
// replies can share the descriptor.
type filePart interface {
	FileAt() (file *os.File, offset *int64)
}

// fileIn returns the file that r reads, if any. offset is nil for the file's own.
func fileIn(r io.Reader) (file *os.File, offset *int64) {
	if part, ok := r.(filePart); ok {
		return part.FileAt()
	}
	file, _ = r.(*os.File)
	return file, nil
}

// A replySink sends whatever it is given at once.
type replySink struct {
	session *Session
	conn    *reactor.Conn
	err     error // the connection's, if it has failed

	fileFollows bool // the next write, which can share a segment with it
}

func (k *replySink) Write(p []byte) (n int, err error) {
	more := k.fileFollows
	k.fileFollows = false
	tried := k.conn.Bare() && !k.conn.HasDeadlines()
	if tried {
		if n, k.err = k.conn.TryWrite(p, nil, more); k.err == nil && n == len(p) || k.err != nil && !socket.WouldBlock(k.err) {
			return n, k.err
		}
	}
	rest, err := k.session.write(p[n:], tried)
	k.err = err
	return n + rest, err
}

// blame tells a failure of the reply's source, which may be a connection too, from
// one of the client.
func (k *replySink) blame(err error) error {
	if k.err != nil {
		return k.err
	}
	return errors.New("reading the body stream: " + err.Error())
}

// ReadFrom is how fasthttp offers a body of known length.
func (k *replySink) ReadFrom(r io.Reader) (sent int64, err error) {
	if limited, ok := r.(*io.LimitedReader); ok && k.conn.Bare() {
		if file, offset := fileIn(limited.R); file != nil {
			sent, err = k.conn.Sendfile(file, offset, limited.N)
			if limited.N -= sent; err == nil || failure.IsTimeout(err) {
				k.err = err
				return sent, err
			}
			// The file, the client or sendfile itself has failed. Copying the rest
			// succeeds or tells which.
		}
	}
	p := byteslice.Get(buffer.Size)
	defer byteslice.Put(p)
	n, err := io.CopyBuffer(struct{ io.Writer }{k}, struct{ io.Reader }{r}, p)
	return sent + n, err
}
