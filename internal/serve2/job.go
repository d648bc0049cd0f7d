package serve2

import (
	"cmp"
	"io"
	"log/slog"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/http2"
	"github.com/fastserve/fastserve/internal/reactor"
)

// A job is the working memory for one stream's request, from its start until its
// reply has gone. It belongs to the goroutine that runs it, and while the reply is
// parked, to the connection.
type job struct {
	x       exchange.Exchange
	conn    *Conn
	stream  *stream
	ctx     *bridge.Context // the one that was given the stream's handle
	reader  *bodyReader     // if the body has to be waited for
	scanner http1.Scanner

	// Copied from the stream as it starts, to be read without the lock.
	head     []byte
	marks    []int32
	headErr  error
	isHead   bool
	hasBody  bool
	resuming bool // the reply has gone, and only the exchange is left to end

	text, block, trailer []byte // the reply's head as HTTP/1.1 and as HPACK, and its trailer
}

// keptScratch is the most that a job keeps of a reply's head for the next.
const keptScratch = 4 << 10

func (d *Driver) idleJob() *job {
	j, ok := d.jobs.Get().(*job)
	if !ok {
		j = new(job)
		j.x.Init(d.Host)
	}
	return j
}

func (d *Driver) newJob(st *stream) *job {
	j := d.idleJob()
	if st.wire.Receiving() {
		j.x.Freshen()
	}
	j.conn, j.stream, j.ctx = st.conn, st, j.x.Ctx
	j.head, j.marks, j.headErr, j.isHead = st.wire.Head, st.wire.Marks, st.headErr, st.wire.IsHead
	j.hasBody = st.wire.Receiving() || st.wire.Trailer != nil
	return j
}

// run does the job on a runner that has left the connection's turn.
func (j *job) run(t *reactor.Turn, now time.Duration) {
	c, returned := j.conn, false
	defer func() {
		if !returned { // user code panicked, or called runtime.Goexit
			defer c.conn.Wake()
			j.crash(slog.AnyValue(recover()))
		}
	}()

	if j.resuming {
		j.end()
	} else {
		now = j.serve(now)
	}
	returned = true
	t.ResumeAfter(c.conn, now)
}

// serve is the request path. It returns the instant at which it ended.
func (j *job) serve(now time.Duration) time.Duration {
	j.begin(j.stream.handle, j.stream.number, now)
	j.x.Tally.Shard.Streams.Add(1)
	if admitted, err := j.receive(); err != nil {
		j.explain(err)
	} else if admitted {
		j.x.Handle()
	}
	return j.reply()
}

func (j *job) begin(h *handle, number uint64, now time.Duration) {
	c, x := j.conn, &j.x
	x.Settings, x.Tally.Shard, x.Now = c.settings(), c.conn.Stats(), now
	x.Peer = bridge.Conn{Conn: h.user(), ID: c.conn.ID(), Opened: clock.Time(c.opened), TLS: c.conn.IsTLS()}
	x.Begin(number)
}

// receive parses and admits the request, and gets as much of its body as the handler
// needs before it starts. If it is not admitted, its reply is ready.
func (j *job) receive() (admitted bool, err error) {
	x, head, waited := &j.x, &j.scanner.Head, j.x.Now-j.stream.arrived
	if err := j.parse(); err != nil {
		return false, err
	}
	if err := x.Inspect(head.Length); err != nil {
		return false, err
	}
	expects := head.Expect && x.Ctx.Request.MayContinue()
	switch {
	case expects && !x.MeetsExpectation():
		return false, nil
	case x.Delivery != exchange.Streamed && head.Length > int64(x.Limits.MaxRequestBodySize):
		return false, http1.ErrBodyTooLarge
	case !x.Arrive(waited):
		return false, nil
	case head.Length == 0 && x.Delivery != exchange.Streamed && !j.hasBody:
		return true, nil
	}
	if err := j.takeBody(head.Length, expects, cmp.Or(x.Limits.ReadTimeout, x.Host.Base.ReadTimeout)); err != nil {
		return false, err
	}
	return x.Readmit(waited), nil
}

// parse has the head take the way that it would in HTTP/1.1, with the same checks.
func (j *job) parse() error {
	if j.headErr != nil {
		return j.headErr
	}
	var bad *http1.Error
	if j.scanner.Reset(); len(j.marks) > 0 {
		bad = j.scanner.Take(j.head, j.marks)
	} else {
		_, bad = j.scanner.Scan(j.head, len(j.head))
	}
	if bad != nil {
		return bad
	}
	if err := j.x.Ctx.TakeHead(j.head, &j.scanner.Head); err != nil {
		return err
	}
	j.x.Ctx.MarkHTTP2()
	j.x.NoteHead(len(j.head), j.scanner.Count)
	return nil
}

func (j *job) explain(err error) {
	if err == errReset || err == errClosed { //nolint:errorlint // no reply can be sent, and nothing was wrong
		j.x.Ctx.SetStatusCode(fasthttp.StatusBadRequest)
		return
	}
	j.x.Explain(err)
}

// takeBody delivers the body, all of which must come within limit if that is above 0.
func (j *job) takeBody(length int64, expects bool, limit time.Duration) error {
	x := &j.x
	whole, err := j.admitBody(length, expects, limit)
	if err != nil {
		return err
	}
	switch {
	case x.Delivery == exchange.Streamed:
		if x.StreamBody(j.newReader(), length); !whole {
			j.reader.upload = x.ExpectWaits()
		}
		return nil
	case !whole:
		x.AwaitBody()
		if err := j.newReader().buffer(length); err != nil {
			return err
		}
		x.Now = clock.Now()
	}
	if x.Delivery == exchange.AsForm {
		if j.reader == nil {
			return x.ParseForm(io.MultiReader())
		}
		return j.reader.blame(x.ParseForm(j.reader))
	}
	x.EndBody(length)
	return nil
}

// crash answers for user code that panicked. The connection goes on, since no other
// stream shares anything with that code.
func (j *job) crash(cause slog.Value) {
	c, st, answered := j.conn, j.stream, false
	defer func() {
		if !answered { // the user code that was called to clean up did the same
			_ = recover()
			j.discard()
		}
	}()
	c.driver.Host.Log.Panicked(c.conn, cause)
	if st == nil { // it was only cleaning up
		return
	}
	j.x.Recover(c.conn, st.number)
	c.mu.Lock()
	if st.replying {
		c.reset(st, http2.InternalError, errReset)
	}
	c.mu.Unlock()
	j.reply()
	answered = true
}

// discard gives up on the stream and the job without calling user code.
func (j *job) discard() {
	c := j.conn
	j.x.Discard()
	c.mu.Lock()
	defer c.mu.Unlock()
	if j.stream != nil {
		c.reset(j.stream, http2.InternalError, errReset)
		c.running--
		j.detach(clock.Now())
	}
}

// end ends the job of a stream whose parked reply has gone.
func (j *job) end() {
	c := j.conn
	c.mu.Lock()
	j.detach(clock.Now())
	c.mu.Unlock()
	j.free()
}

// detach parts the job from its stream. The caller holds the connection's lock.
func (j *job) detach(now time.Duration) {
	j.sealReader()
	j.conn.complete(j.stream, j.x.Ctx == j.ctx && !j.ctx.Cancelled(), now)
	j.stream = nil
}

// free ends the exchange, which may call user code, and gives the job back.
func (j *job) free() {
	d := j.conn.driver
	j.x.Ctx.TakeDeadlines()
	j.x.EndSafely(j.conn.conn)
	j.x.Renew()
	j.x.Peer = bridge.Conn{}
	j.conn, j.ctx, j.head, j.marks, j.headErr, j.resuming = nil, nil, nil, nil, nil, false
	if cap(j.text)+cap(j.trailer) > keptScratch {
		j.text, j.block, j.trailer = nil, nil, nil
	}
	d.jobs.Put(j)
}
