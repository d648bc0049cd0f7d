// Package serve2 drives HTTP/2 on a connection: it reads frames in the connection's
// turns, takes each stream through an exchange, and sends the replies as credit allows.
//
// The stream is what gets scheduled. A turn takes one from the connection's queue and
// lets the connection go before its handler runs, so a handler that blocks delays no
// other. Quick ones still run one after another, and share a write.
//
// It does not know the frames' formats, which are package http2's, nor when a
// connection runs, nor what the gate and the handler decide.
package serve2

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/internal/budget"
	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/http2"
	"github.com/fastserve/fastserve/internal/reactor"
)

// A Driver serves HTTP/2 for one server. It is safe for concurrent use.
type Driver struct {
	Host *exchange.Host

	streams, jobs sync.Pool // of *stream and *job
}

// A Conn is the owner of one HTTP/2 connection. No user code is called under its lock.
type Conn struct {
	// Immutable.
	driver *Driver
	conn   *reactor.Conn
	opened time.Duration

	// Used only in the connection's turns.
	in        buffer.Buffer
	unread    bool         // there may be input that has raised no new event
	active    bool         // as last reported to ConnState
	malformed *http2.Error // the latest error on a stream, until it is logged

	sender   reactor.Sender
	inFlight atomic.Bool

	mu   sync.Mutex
	wire http2.Conn[*stream] // under mu, as is all that follows

	queued   streamList // waiting to start
	finished streamList // whose parked replies have gone, and whose exchanges have yet to end
	live     int        // streams in any phase
	running  int        // of those, the ones that have a goroutine
	limit    int        // on running
	requests uint64
	handles  *handle // free for reuse

	sliceBegan time.Duration // when it last came from the back of the reactor's queue
	triage     triage
	idleSince  time.Duration
	headSince  time.Duration // when the unfinished head began, or 0

	output output
	memory memory
	ending ending
	pause  pause
	timer  timer
}

// Start takes over a connection and its turn. early is any input read so far.
func (d *Driver) Start(t *reactor.Turn, early buffer.Buffer) {
	set, now := d.Host.Settings.Load(), clock.Now()
	c := &Conn{driver: d, conn: t.Conn, opened: t.Opened, in: early, unread: true, limit: set.MaxStreams, idleSince: now}
	c.wire.Init(http2.Limits{MaxStreams: set.MaxStreams, MaxHead: set.MaxHead}, d.newStream)
	c.sender.Init(c.conn)
	if err := checkTLS(c.conn); err != nil {
		c.fail(err, now)
	}
	c.conn.Stats().HTTP2.Add(1)
	t.Own(c)
	t.End(reactor.Ready, now, true) // so that its first streams get a whole slice, in which to be found urgent
}

// Serve runs a turn of the connection, and then the stream that it picked, if any.
func (c *Conn) Serve(t *reactor.Turn) {
	if c.unread = c.unread || t.Readable; c.unread {
		c.receive(t)
	}
	now := clock.Now()

	c.mu.Lock()
	c.review(now)
	if t.From != reactor.Resumed {
		c.beginSlice(t, now)
	}
	j := c.next(now)
	if j == nil {
		c.flush()
	}
	next, since := c.settle(j != nil, now)
	active := c.live > 0 || c.active && !c.flushed()
	c.mu.Unlock()

	c.report(active)
	switch next {
	case reactor.Closed:
		c.close(t, now)
	case reactor.Ready:
		t.Leave(t.Yield(), now)
	default:
		t.Leave(next, since)
	}
	if j != nil {
		j.run(t, now)
	}
}

// next takes the job that this turn's runner is to work on, or returns nil.
func (c *Conn) next(now time.Duration) *job {
	if st := c.finished.pop(); st != nil {
		return st.job
	}
	if !c.canStart() {
		return nil
	}
	if !c.inSlice(now) {
		c.triage.behind = true
		return nil
	}
	st := c.queued.first
	if c.triage.on {
		if st = c.findUrgent(); st == nil {
			return nil
		}
	}
	c.queued.remove(st)
	c.start(st)
	return st.job
}

func (c *Conn) canStart() bool {
	return !c.queued.empty() && c.running < c.limit && !c.congested() && !c.overShare()
}

// inSlice reports whether the connection may go on ahead of those that are waiting.
func (c *Conn) inSlice(now time.Duration) bool { return now-c.sliceBegan < reactor.TurnLength }

// settle returns the state in which the connection ends its turn, and since when it
// counts as being in it. hasJob says that its runner is going on to a stream.
func (c *Conn) settle(hasJob bool, now time.Duration) (reactor.State, time.Duration) {
	c.inFlight.Store(c.live > 0 || c.unsent() > 0)
	if !c.canStart() {
		c.triage = triage{}
	}
	// The next turn follows at once if the job is quick, and is the spare runner's if not.
	// This turn has written nothing, and may have been the only news of room in the socket.
	if hasJob && (c.canStart() || !c.finished.empty() || c.unsent() > 0 || c.canPump() || c.ending.phase >= failed) {
		return reactor.Resumed, now
	}
	if !hasJob && c.over(now) {
		return reactor.Closed, now
	}
	c.prepareToWait(now)
	switch {
	case !c.finished.empty():
		return reactor.Resumed, now
	case c.triage.on && c.canStart():
		return reactor.Postponed, c.triage.queued
	case c.canStart() || c.wantsFlush() || c.unread && c.wantsInput():
		return reactor.Ready, now
	case c.live > 0 || c.output.backlog.Bytes > 0 || c.ending.phase != serving || c.headSince != 0:
		return reactor.Waiting, now
	case !c.wire.Greeted():
		return reactor.Fresh, c.idleSince
	}
	return reactor.Idle, c.idleSince // which a frame that opens no stream does not renew
}

// report tells ConnState of the first open stream, and of there being none.
func (c *Conn) report(active bool) {
	if active == c.active {
		return
	}
	if c.active = active; active {
		c.conn.Report(reactor.PhaseActive)
	} else {
		c.conn.Report(reactor.PhaseIdle)
	}
}

func (c *Conn) settings() *exchange.Settings { return c.driver.Host.Settings.Load() }

func (c *Conn) budget() *budget.Budget { return &c.driver.Host.Budget }

// Cancel does nothing. A client's leaving is seen by reading, and any close is
// followed by Release.
func (c *Conn) Cancel() {}

// InFlight reports whether a stream is open, or the client has yet to get a reply.
// Closing would destroy that reply: the client's next frame would draw a reset.
func (c *Conn) InFlight() bool {
	const controlFrames = 256 // bytes
	return c.inFlight.Load() || c.conn.Unacknowledged() > controlFrames
}

// Release cancels every stream and frees what the connection holds.
func (c *Conn) Release() {
	c.in.Release()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ending.phase = released
	c.abortAll()
	for st := c.finished.pop(); st != nil; st = c.finished.pop() {
		go st.job.end()
	}
	c.timer.stop()
	c.wire.Out.Release()
	c.pause.before.Release()
	c.budget().Release(&c.memory.claim)
	c.conn.Stats().HTTP2.Add(-1)
}
