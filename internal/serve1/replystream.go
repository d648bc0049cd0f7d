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

// A replySink sends whatever it is given at once.
type replySink struct {
	session *Session
	conn    *reactor.Conn
	err     error // the connection's, if it has failed
}

func (k *replySink) Write(p []byte) (n int, err error) {
	tried := k.conn.Bare() && !k.conn.HasDeadlines()
	if tried {
		if n, k.err = k.conn.TryWrite(p, nil, false); k.err == nil && n == len(p) || k.err != nil && !socket.WouldBlock(k.err) {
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
		if file, ok := limited.R.(*os.File); ok {
			sent, err = k.conn.Sendfile(file, limited.N)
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
