package serve2

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/panjf2000/gnet/v2/pkg/pool/byteslice"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/ascii"
	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/http2"
	"github.com/fastserve/fastserve/internal/stats"
)

// reply sends or parks the reply, and returns the instant at which it did. The job is
// not this goroutine's afterwards.
func (j *job) reply() time.Duration {
	x := &j.x
	if x.Ctx.Hijacked() {
		x.Host.Log.Warn("a handler called Hijack on an HTTP/2 stream, which cannot be hijacked")
		x.Ctx.Error("Hijack is not available over HTTP/2; use HTTP/1.1", fasthttp.StatusNotImplemented)
		x.Ctx.Hijack(nil)
	}
	if x.Ctx.Response.IsBodyStream() {
		return j.streamReply()
	}
	return j.sendReply()
}

// sendReply sends a reply whose body is in memory.
func (j *job) sendReply() time.Duration {
	c, st, x := j.conn, j.stream, &j.x
	if size := len(x.Ctx.Response.Body()); size > exchange.FreeBytes && !j.isHead && (size > buffer.Size || j.lacksCredit(size)) {
		x.FitReply()
	}
	x.BeginReply(j.isHead, false)
	body := x.ReplyBody()
	retire := j.encodeHead()
	j.encodeTrailer()
	if c.budget().Tight() {
		x.DropSent(body)
	}

	c.mu.Lock()
	if j.sendHead(retire, len(body) == 0 && len(j.trailer) == 0) {
		c.wire.SendData(&st.wire, body, j.trailer, true)
		c.pump()
	}
	return j.finish(body)
}

func (j *job) lacksCredit(size int) bool {
	j.conn.mu.Lock()
	defer j.conn.mu.Unlock()
	return j.conn.wire.Credit(&j.stream.wire) < int64(size)
}

// finish parks the job if some of its body is unsent, and otherwise ends it. It is
// called with the connection's lock, and releases it.
func (j *job) finish(body []byte) time.Duration {
	c, st, now := j.conn, j.stream, j.x.Now
	c.running--
	waits := st.wire.Pending() > 0
	if waits {
		j.sealReader()
		j.resuming = true
		c.park(st, body)
	} else {
		j.detach(now)
	}
	// If another stream is next, this reply can share its write.
	switch {
	case c.output.limit() <= c.wire.Out.Len():
		c.flush()
	case c.canStart() && c.inSlice(now):
	case c.running > 0:
		c.gather(now)
	default:
		c.flush()
	}
	c.mu.Unlock()
	if !waits {
		j.free()
	}
	return now
}

// encodeHead readies the reply's header block, and returns why the connection should
// retire with this reply, if it should. fasthttp writes the head, so that every
// default and special field is as in HTTP/1.1.
func (j *job) encodeHead() (retire stats.Reason) {
	c, x := j.conn, &j.x
	reply := &x.Ctx.Response
	status := reply.StatusCode()
	if status < 200 || status > 999 { // such as 101, which HTTP/2 does not have
		status = fasthttp.StatusInternalServerError
	}
	j.text = slices.Grow(reply.Header.AppendBytes(j.text), ascii.Slack)
	j.block = http2.AppendReply(j.block[:0], status, j.text)
	x.Tally.Flush() // before the client can have the reply, and ask for the metrics
	if reply.ConnectionClose() {
		return stats.Handler
	}
	retire, _ = x.Retirement(j.stream.number, x.Now-c.opened, c.conn.Crowded())
	return retire
}

func (j *job) encodeTrailer() {
	h := &j.x.Ctx.Response.Header
	if j.trailer = j.trailer[:0]; len(h.PeekTrailerKeys()) > 0 && j.x.Ctx.SendsBody() {
		j.trailer = http2.AppendFields(j.trailer, h.TrailerHeader())
	}
}

// sendHead writes the header block, and reports whether a body may follow. The
// caller holds the connection's lock.
func (j *job) sendHead(retire stats.Reason, ends bool) bool {
	c, st, now := j.conn, j.stream, j.x.Now
	if st.replying = true; !st.ownWriteBy {
		st.writeBy = deadline(now, j.x.Limits.WriteTimeout)
	}
	if passed(st.writeBy, now) {
		c.reset(st, http2.Cancel, os.ErrDeadlineExceeded)
	}
	if c.advise(retire, now); !st.wire.Sending() {
		return false
	}
	c.wire.SendHeaders(&st.wire, j.block, ends)
	return !ends
}

// streamReply sends a reply whose body is a stream. The runner stays with it until it ends.
func (j *job) streamReply() time.Duration {
	c, st, x := j.conn, j.stream, &j.x
	x.BeginReply(j.isHead, false)
	x.DropStale()
	err := j.copyStream()
	if err != nil {
		x.Host.Log.Failed("cannot send a reply", c.conn, err)
		x.AbandonContext()
	}
	x.Now = clock.Now()
	c.mu.Lock()
	if err != nil { // so that a part is not taken for the whole
		c.reset(st, http2.InternalError, errReset)
	} else if st.wire.Sending() {
		c.wire.SendData(&st.wire, nil, j.trailer, true)
	}
	return j.finish(nil)
}

func (j *job) copyStream() error {
	c, x := j.conn, &j.x
	defer x.CancelAtDrain()()
	reply, length, withBody := &x.Ctx.Response, x.ReplyLength(), x.Ctx.SendsBody()
	if length >= 0 {
		reply.Header.SetContentLength(int(length))
	}
	retire := j.encodeHead()
	c.mu.Lock()
	if j.sendHead(retire, !withBody); reply.ImmediateHeaderFlush {
		c.flushAside()
	}
	c.mu.Unlock()
	if !withBody {
		return reply.CloseBodyStream()
	}

	w := &replyWriter{job: j, left: length}
	w.sent.L = &c.mu
	switch err := reply.BodyWriteTo(w); {
	case w.err != nil:
		return w.err
	case err != nil: // whose source may be a connection too, and is not the client's
		return errors.New("reading the body stream: " + err.Error())
	case w.left > 0:
		return fmt.Errorf("the body stream gave %d bytes of the %d declared", length-w.left, length)
	}
	j.encodeTrailer()
	return nil
}

// A replyWriter sends whatever it is given at once, and waits for credit if it must.
type replyWriter struct {
	job  *job
	left int64 // of the declared length, or negative
	sent sync.Cond
	err  error // the stream's, if it has failed
}

var errTooLong = errors.New("it gave more bytes than were declared")

func (w *replyWriter) Write(p []byte) (int, error) {
	if w.left >= 0 && int64(len(p)) > w.left {
		return 0, errTooLong
	}
	if w.left > 0 {
		w.left -= int64(len(p))
	}
	if w.err == nil && len(p) > 0 {
		w.err = w.send(p, w.left == 0 && len(w.job.x.Ctx.Response.Header.PeekTrailerKeys()) == 0)
	}
	if w.err != nil {
		return 0, w.err
	}
	return len(p), nil
}

func (w *replyWriter) send(p []byte, ends bool) error {
	c, st := w.job.conn, w.job.stream
	c.mu.Lock()
	defer c.mu.Unlock()
	if st.writeBy != 0 && clock.Now() >= st.writeBy {
		c.reset(st, http2.Cancel, os.ErrDeadlineExceeded)
	}
	if st.writeErr == nil {
		c.wire.SendData(&st.wire, p, nil, ends)
		c.pump()
		c.flushAside()
	}
	if st.wire.Pending() > 0 {
		c.holdReply(st, p, jobCost+stackCost)
		for st.writer = &w.sent; st.wire.Pending() > 0; {
			w.sent.Wait()
		}
		st.writer = nil
		c.releaseReply(st)
		w.job.x.ReleaseReply()
	}
	if st.writeErr != nil {
		return c.opError("write", st.writeErr)
	}
	return nil
}

// ReadFrom reads in larger pieces than fasthttp would, from a source that fills them.
// A quiet event stream keeps a small one.
func (w *replyWriter) ReadFrom(r io.Reader) (total int64, err error) {
	if w.left >= 0 {
		r = io.LimitReader(r, w.left)
	}
	size := exchange.FreeBytes
	if w.left > 0 {
		size = int(min(w.left, buffer.Size))
	}
	for err == nil {
		p := byteslice.Get(size)
		n, readErr := r.Read(p)
		_, err = w.Write(p[:n])
		if byteslice.Put(p); err == nil {
			err = readErr
		}
		if total += int64(n); n == size {
			size = buffer.Size
		}
	}
	if errors.Is(err, io.EOF) && w.err == nil {
		err = nil
	}
	return total, err
}
