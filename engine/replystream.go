package engine

import (
	"bufio"
	"context"
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/panjf2000/gnet/v2/pkg/pool/byteslice"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
)

// sendfileStep is the most that one sendfile call is asked for, so that deadlines
// are looked at in between.
const sendfileStep = 4 << 20

// streamReply has fasthttp write a reply whose body is a stream, or has a trailer.
// The runner stays with it until it ends.
func (s *session) streamReply() error {
	if err := s.flush(); err != nil {
		return err
	}
	s.tally.Flush()
	s.trim()
	c, ctx := s.conn, s.ctx
	if s.config.WriteTimeout > 0 && !s.writeDeadline {
		s.deadlines = true
		_ = c.SetWriteDeadline(time.Now().Add(s.config.WriteTimeout))
	}
	defer s.tellAtShutdown()()

	w, ok := s.server.writers.Get().(*bufio.Writer)
	if !ok {
		w = bufio.NewWriterSize(nil, s.server.base.WriteBufferSize) // 0 is 4 KiB, as in fasthttp
	}
	sink := &replySink{conn: c}
	w.Reset(sink)
	var err error
	if s.scanner.HTTP10 && ctx.Response.IsBodyStream() && s.replyLength() < 0 {
		err = s.writeUntilClose(w, sink)
	} else if err = ctx.Response.Write(w); err == nil {
		err = w.Flush()
	}
	w.Reset(nil)
	s.server.writers.Put(w)
	s.now = clock.Now()
	if either, _ := ctx.TakeDeadlines(); either { // the stream's writer may set them too
		s.deadlines = true
	}
	if err != nil {
		s.abandonContext()
		return sink.blame(err)
	}
	return nil
}

// tellAtShutdown has Done close when a drain begins, until stop is called. A stream
// may be endless, and would otherwise hold every shutdown to its deadline.
func (x *exchange) tellAtShutdown() (stop func()) {
	ctx := x.ctx
	unregister := context.AfterFunc(x.server.drain.stopping, ctx.Cancel)
	return func() {
		if !unregister() {
			ctx.Cancel() // now, so that it is not recycled first
		}
	}
}

// abandonContext leaves the context to the goroutines of a stream that failed.
// They may be compressing from its request, or adding to its trailer.
func (x *exchange) abandonContext() {
	old := x.ctx
	if x.server.cancelOnDisconnect {
		old.Cancel()
	}
	x.newContext()
	x.inUse = false
	old.Retire()
}

// writeUntilClose writes a stream of unknown length to an HTTP/1.0 client, which
// cannot read chunks (RFC 9112, section 6.3).
func (s *session) writeUntilClose(w *bufio.Writer, sink *replySink) error {
	reply := &s.ctx.Response
	reply.Header.Del(fasthttp.HeaderTransferEncoding)
	reply.Header.Del(fasthttp.HeaderTrailer)
	if err := errors.Join(reply.Header.Write(w), w.Flush()); err != nil || !s.ctx.SendsBody() {
		return errors.Join(err, reply.CloseBodyStream())
	}
	whole := false
	defer func() {
		if !whole { // a FIN would make the part that was sent look like all of it
			s.conn.resetOnClose()
			s.conn.close(writeFailure(sink.err))
		}
	}()
	err := reply.BodyWriteTo(sink)
	whole = err == nil
	return err
}

// A replySink sends whatever it is given at once.
type replySink struct {
	conn *conn
	err  error // the connection's, if it has failed
}

func (k *replySink) Write(p []byte) (n int, err error) {
	n, k.err = k.conn.wire().Write(p)
	return n, k.err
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
func (k *replySink) ReadFrom(r io.Reader) (int64, error) {
	if limited, ok := r.(*io.LimitedReader); ok && k.conn.layers == nil {
		if file, ok := limited.R.(*os.File); ok {
			n, err := k.conn.sendfile(file, limited.N)
			limited.N -= n
			if n > 0 || !errors.Is(err, syscall.EINVAL) { // else it is a pipe, or the like
				k.err = err
				return n, err
			}
		}
	}
	p := byteslice.Get(buffer.Size)
	defer byteslice.Put(p)
	return io.CopyBuffer(struct{ io.Writer }{k}, struct{ io.Reader }{r}, p)
}

// sendfile sends up to size bytes, without copying them through the process.
func (c *conn) sendfile(file *os.File, size int64) (int64, error) {
	raw, err := file.SyscallConn()
	if err != nil {
		return 0, err
	}
	turn := &c.blockingState().turns[writing]
	turn.Lock()
	defer turn.Unlock()
	n, err := c.keepWriting(size, func(done int64) (int, error) {
		return c.fd.Sendfile(raw, int(min(size-done, sendfileStep)))
	})
	if errors.Is(err, io.EOF) { // fasthttp reports that the file was short
		return n, nil
	}
	return n, c.opError("write", err)
}
