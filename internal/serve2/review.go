package serve2

import (
	"os"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/budget"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/http2"
	"github.com/fastserve/fastserve/internal/stats"
)

// resetDelay is the time between a reply that ends before its request does, and the
// RST_STREAM that stops the upload (RFC 9113, section 8.1).
const resetDelay = 500 * time.Millisecond

// A timer is the one that a connection has for all of its streams. It only causes
// a turn, whose review finds what is due. Quick requests never set it.
type timer struct {
	*time.Timer
	at time.Duration // or 0 if it is not set
}

func (t *timer) wakeAt(c *Conn, at time.Duration) {
	if at == clock.Never || t.at != 0 && t.at <= at || c.ending.phase == released {
		return
	}
	if t.at = at; t.Timer == nil {
		t.Timer = time.AfterFunc(at-clock.Now(), c.conn.Wake)
	} else {
		t.Reset(at - clock.Now())
	}
}

func (t *timer) stop() {
	if t.Timer != nil {
		t.Stop()
	}
	*t = timer{}
}

func orNever(deadline time.Duration) time.Duration {
	if deadline == 0 {
		return clock.Never
	}
	return deadline
}

// stallCheck is how often a connection looks whether waiting data has moved.
func (c *Conn) stallCheck() time.Duration {
	return min(budget.Check, clock.After(0, c.settings().WriteTimeout/4))
}

// review applies every limit on time, at the start of a turn.
func (c *Conn) review(now time.Duration) {
	if c.ending.inputEnded || passed(c.timer.at, now) {
		c.timer.stop()
		if c.output.backlog.Bytes > 0 {
			c.flush() // a slow client's progress shows only by trying
		}
		c.reviewStreams(now)
		c.reviewConn(now)
	}
	c.reviewEnding(now)
	if c.memory.heldBack && c.canStart() {
		// They waited for the client and not for a runner, which is all that the gate should see.
		for st := c.queued.first; st != nil; st = st.next {
			st.arrived = now
		}
		c.memory.heldBack = false
	}
}

// nextReview returns when the connection itself next needs one. Streams that wait
// set the timer for themselves.
func (c *Conn) nextReview(now time.Duration) time.Duration {
	set, at := c.settings(), c.ending.nextReview(now)
	if c.output.backlog.Bytes > 0 || c.memory.claim.Holds() || c.memory.heldBack {
		at = min(at, now+c.stallCheck())
	}
	if !c.wantsInput() { // so the client cannot be blamed for sending nothing
		return at
	}
	if c.headSince != 0 {
		at = min(at, clock.After(c.headSince, set.HeadTimeout))
	}
	if c.owesConfirmation() {
		at = min(at, c.idleSince+settleCheck)
	}
	// The reactor's list of idle connections keeps this time, unless frames that open no
	// stream have moved the connection far down it.
	if c.live == 0 && c.ending.phase == serving && now-c.idleSince > set.IdleTimeout/10 {
		at = min(at, clock.After(c.idleSince, set.IdleTimeout))
	}
	return at
}

// owesConfirmation reports whether an idle connection should ask if its client has read
// everything. The answer lets it be evicted without a round trip.
func (c *Conn) owesConfirmation() bool {
	return c.live == 0 && c.wire.Unconfirmed() > smallReplies && !c.wire.Pinging()
}

func (c *Conn) reviewConn(now time.Duration) {
	set, backlog := c.settings(), c.output.backlog
	partial := c.in.Len() > 0 || c.wire.InBlock()
	switch holds := c.memory.claim.Holds(); {
	case backlog.Bytes > 0 && now >= clock.After(backlog.Moved, set.WriteTimeout):
		c.drop(stats.WriteTimeout)
	case backlog.Bytes > 0 && holds && c.budget().GivesUp(now-backlog.Moved):
		c.drop(stats.Memory)
	case !c.wantsInput() || c.unread: // what the client owes may be waiting in the socket
	case c.headSince != 0 && now >= clock.After(c.headSince, set.HeadTimeout):
		c.conn.Stats().ProtocolError(fasthttp.StatusRequestTimeout)
		c.abandon(stats.ReadTimeout, nil, now)
	case partial && c.memory.buffers > exchange.FreeBytes && c.budget().GivesUp(now-c.memory.inputMoved):
		c.abandon(stats.Refused, nil, now)
	case c.live == 0 && now >= clock.After(c.idleSince, set.IdleTimeout):
		c.retire(stats.IdleTimeout, now)
	case c.owesConfirmation() && now >= c.idleSince+settleCheck:
		c.wire.Ping()
	}
}

func (c *Conn) reviewStreams(now time.Duration) {
	if c.live == 0 {
		return
	}
	all := c.snapshot()
	c.noteProgress(now)
	for _, st := range all {
		if pending := st.wire.Pending(); pending > 0 && pending != st.pending {
			st.pending, st.writeMoved, c.output.moved = pending, now, now
		}
	}
	for _, st := range all {
		if st.reader != nil {
			c.reviewRead(st, now)
		}
		switch {
		case st.phase == parked || st.writer != nil && st.wire.Pending() > 0:
			c.reviewWrite(st, now)
		case st.phase != done:
		case now < st.resetAt && !c.ending.inputEnded:
			c.timer.wakeAt(c, st.resetAt)
		case c.output.backlog.Bytes > 0: // the reply has not left yet
			st.resetAt = now + resetDelay
			c.timer.wakeAt(c, st.resetAt)
		default:
			c.reset(st, http2.NoError, nil)
		}
	}
}

// reviewRead fails a read that has waited too long, or sets the timer for it.
func (c *Conn) reviewRead(st *stream, now time.Duration) {
	if c.congested() { // the connection is not reading, so the client is not to blame
		st.readMoved = now
	}
	until := min(clock.After(st.readMoved, c.settings().ReadTimeout), orNever(st.readBy))
	switch {
	case now >= until:
		c.failBody(st, c.opError("read", os.ErrDeadlineExceeded))
	case st.streamed:
		c.timer.wakeAt(c, until)
	case c.budget().GivesUp(now - st.readMoved):
		c.failBody(st, exchange.ErrOverBudget)
	default:
		c.timer.wakeAt(c, min(until, now+budget.Check))
	}
}

// reviewWrite resets a stream whose reply has stalled, or sets the timer for it.
//
// Waiting behind other streams on a moving connection is no stall. Nor is having no
// credit while the client has yet to read as far as the data that used it up, which
// the answer to a PING tells.
func (c *Conn) reviewWrite(st *stream, now time.Duration) {
	starved := c.wire.Starved(&st.wire)
	if c.output.moved > st.writeMoved && (!starved || !c.wire.Delivered(&st.wire)) {
		if st.writeMoved = c.output.moved; starved && !c.wire.Pinging() {
			c.wire.Ping()
		}
	}
	until := min(clock.After(st.writeMoved, c.settings().WriteTimeout), orNever(st.writeBy))
	if now >= until || c.budget().GivesUp(now-st.writeMoved) || c.ending.inputEnded && c.wire.Credit(&st.wire) <= 0 {
		c.reset(st, http2.Cancel, os.ErrDeadlineExceeded)
	} else {
		c.timer.wakeAt(c, min(until, now+c.stallCheck()))
	}
}
