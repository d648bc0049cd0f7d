package serve2

import (
	"io"
	"net"
	"os"
	"sync"
	"time"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/http2"
)

// maxWindow is the most of one body that may be on its way. An upload's speed is at
// most that over the round trip: 335 Mbit/s at 100 ms.
const maxWindow = 4 << 20

var continueBlock = http2.AppendReply(nil, 100, nil)

// admitBody says that the body is wanted, and reports whether all of it is there, as a
// small one mostly is. If so, and it is to be buffered, it does that.
func (j *job) admitBody(length int64, expects bool, limit time.Duration) (whole bool, err error) {
	c, st, x := j.conn, j.stream, &j.x
	c.mu.Lock()
	defer c.mu.Unlock()
	st.admitted, st.streamed = true, x.Delivery == exchange.Streamed
	if st.readBy == 0 {
		st.readBy = deadline(x.Now, limit)
	}
	if expects && st.wire.Receiving() && st.wire.Sending() {
		c.wire.SendHeaders(&st.wire, continueBlock, false)
		c.flushAside()
	}
	if st.bodyErr != nil || st.streamed || st.wire.Receiving() {
		return !st.wire.Receiving(), st.bodyErr
	}
	if err := j.keepReceived(length); err != nil {
		return false, err
	}
	return true, takeTrailer(st, x.Ctx)
}

// keepReceived moves what has come of the body to the request. The caller holds the lock.
func (j *job) keepReceived(length int64) error {
	c, st, x := j.conn, j.stream, &j.x
	c.hold(st, -st.body.Cap()) // or the request would be charged twice as it moves
	defer func(length int) { c.took(st, length-st.body.Len(), 0) }(st.body.Len())
	for st.body.Len() > 0 && (!x.BufferFull() || !st.wire.Receiving()) {
		piece := st.body.Front()
		if len(piece) > x.Limits.MaxRequestBodySize-x.BodySize() {
			return http1.ErrBodyTooLarge
		}
		if err := x.Keep(piece, length); err != nil {
			return err
		}
		st.body.Discard(len(piece))
	}
	return nil
}

// keepTrailer charges a trailer that has come. No window bounds it, so a large one is
// refused as a head would be, even if its body was admitted.
func (c *Conn) keepTrailer(st *stream) {
	size := cap(st.wire.Trailer)
	switch fits := c.hold(st, size); {
	case st.wire.TooLarge:
		c.failBody(st, http1.ErrHeadTooLarge)
	case !fits && size > exchange.FreeBytes:
		c.failBody(st, exchange.ErrOverBudget)
	}
	if st.bodyErr != nil {
		c.hold(st, -size)
		st.wire.Trailer = []byte{} // not nil, so that a job with no body still finds the error
	}
}

func takeTrailer(st *stream, ctx *bridge.Context) error {
	if len(st.wire.Trailer) <= len("\r\n") {
		return nil
	}
	return ctx.ParseTrailer(st.wire.Trailer)
}

// took accounts for n bytes read from a body that was counted as the given memory, and gives the
// client credit. The window grows only for a client that uses it and a reader that keeps up.
func (c *Conn) took(st *stream, n, memory int) {
	c.hold(st, st.body.Cap()-memory)
	if st.taken += n; st.taken >= st.window/2 && st.body.Len() == 0 && st.window < maxWindow && st.wire.Wants(st.window) {
		if grown := min(8*(st.window+1), maxWindow); c.budget().Borrow(int64(grown - st.window)) {
			st.window, st.loan = grown, st.loan+grown-st.window
		}
		st.taken = 0
	}
	if !st.wire.Receiving() {
		c.repay(st)
	}
	c.wire.Offer(&st.wire, st.window-st.body.Len())
}

func (c *Conn) repay(st *stream) {
	if st.loan > 0 {
		c.budget().Repay(int64(st.loan))
		st.loan = 0
	}
}

// A bodyReader waits for a request's body. Any goroutine may read it, even one that
// outlives the handler: once it is sealed it reads nothing.
type bodyReader struct {
	conn    *Conn
	ctx     *bridge.Context  // gets the trailer
	upload  *exchange.Upload // hears of each wait; may be nil
	arrival sync.Cond

	reading sync.Mutex // keeps to one waiter
	job     *job       // under the connection's lock; nil once sealed
	err     error      // under that lock: what ended it, which is io.EOF if all went well
}

func (j *job) newReader() *bodyReader {
	j.reader = &bodyReader{conn: j.conn, ctx: j.x.Ctx, job: j}
	j.reader.arrival.L = &j.conn.mu
	return j.reader
}

// sealReader is called under the connection's lock.
func (j *job) sealReader() {
	if r := j.reader; r != nil {
		r.job, j.reader, j.stream.reader = nil, nil, nil
		r.arrival.Signal()
	}
}

func (r *bodyReader) Read(p []byte) (n int, err error) {
	r.reading.Lock()
	defer r.reading.Unlock()
	c := r.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(p) == 0 {
		return 0, r.err
	}
	if err := r.await(); err != nil {
		if err == errReset || err == errClosed { //nolint:errorlint // set bare by abort
			err = c.opError("read", err)
		}
		return 0, err
	}
	st := r.job.stream
	before := st.body.Cap()
	n = st.body.Read(p)
	if c.took(st, n, before); c.wire.Out.Len() > 0 {
		c.flushAside()
	}
	return n, nil
}

// buffer moves the body to the request as it arrives, until it ends or a form has
// filled its memory.
func (r *bodyReader) buffer(length int64) error {
	c, j := r.conn, r.job
	c.mu.Lock()
	defer c.mu.Unlock()
	for !j.x.BufferFull() {
		if err := j.x.ChargeWait(jobCost + stackCost); err != nil {
			return err
		}
		if err := r.await(); err == io.EOF { //nolint:errorlint // set bare by await
			break
		} else if err != nil {
			return err
		}
		if err := j.keepReceived(length); err != nil {
			return err
		}
	}
	return nil
}

// blame prefers the error that broke the body, if any did, to its parser's.
func (r *bodyReader) blame(err error) error {
	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	if r.err != nil && r.err != io.EOF { //nolint:errorlint // set bare by await
		return r.err
	}
	return err
}

// await blocks until some of the body is there, or returns why none will be. It is
// called under the connection's lock.
func (r *bodyReader) await() error {
	c := r.conn
	for waited := false; r.err == nil; waited = true {
		if r.job == nil {
			return c.opError("read", net.ErrClosed)
		}
		switch st := r.job.stream; {
		case st.bodyErr != nil:
			r.err = st.bodyErr
		case st.readBy != 0 && clock.Now() >= st.readBy:
			r.err = c.opError("read", os.ErrDeadlineExceeded)
		case st.body.Len() > 0:
			return nil
		case !st.wire.Receiving():
			if r.err = takeTrailer(st, r.ctx); r.err == nil {
				r.err = io.EOF
			}
		default:
			r.wait(st, waited)
		}
	}
	return r.err
}

func (r *bodyReader) wait(st *stream, again bool) {
	c, now := r.conn, clock.Now()
	if !again { // the time that the reader spent elsewhere is no stall of the client's
		st.readMoved = now
	}
	before := c.wire.Out.Len()
	if c.wire.Offer(&st.wire, st.window); c.wire.Out.Len() > before || !again && before > 0 {
		c.flushAside() // which lets go of the lock, so the caller looks again
		return
	}
	if c.reviewRead(st, now); st.bodyErr == nil {
		r.upload.Pause()
		st.reader = &r.arrival
		r.arrival.Wait()
		if r.job != nil {
			st.reader = nil
		}
	}
}
