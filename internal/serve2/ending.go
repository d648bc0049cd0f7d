package serve2

import (
	"cmp"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/http2"
	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/internal/stats"
)

const (
	// goAwayPatience is the longest wait for an answer to the PING that follows the
	// first GOAWAY. goAwayGrace is the wait after it: a client may have chosen an
	// identifier on one thread, and answered on another before writing that request.
	goAwayPatience = 3 * time.Second
	goAwayGrace    = 100 * time.Millisecond

	// agePatience is how long retirement for age waits for a moment with no open
	// stream. Some clients give up on their requests in flight at any GOAWAY.
	agePatience = 3 * time.Second

	// A client may acknowledge data as it reads, and a frame that meets a closed socket
	// draws a reset, which destroys the rest. So after more than smallReplies bytes the
	// connection stays until the client has confirmed them, or has had them all and
	// been quiet for settleTime.
	smallReplies = 16 << 10
	settleTime   = 5 * time.Second
	settleCheck  = 250 * time.Millisecond

	// failPatience is the wait for the socket to take the GOAWAY of an error.
	failPatience = time.Second
)

// An ending is how near a connection is to its end.
type ending struct {
	phase      endPhase
	why        stats.Reason
	by         time.Duration // when the phase ends, as far as is known
	answered   bool          // the client has answered the warning's PING
	inputEnded bool
	err        error // to be logged
}

// An endPhase only advances.
type endPhase uint8

const (
	serving  endPhase = iota
	aged              // waiting for a good moment to warn
	pausing           // sending nothing, until the client has acted on the replies so far
	warned            // the first GOAWAY is sent, and streams are still accepted
	goneAway          // the second is, and the open streams are finishing
	failed            // no stream is left, and a GOAWAY says why
	lost              // nothing more can be sent
	released
)

// advise retires the connection where an HTTP/1 reply would say Connection: close.
// It is called before a reply is written.
func (c *Conn) advise(why stats.Reason, now time.Duration) {
	if e := &c.ending; why == stats.MaxAge && e.phase == serving {
		e.phase, e.why, e.by = aged, why, now+agePatience
	} else if why != stats.None && why != stats.MaxAge {
		c.retire(why, now)
	}
}

// retire begins a graceful end, in which no request is lost.
func (c *Conn) retire(why stats.Reason, now time.Duration) {
	e := &c.ending
	if e.phase >= pausing {
		return
	}
	e.why = why
	c.conn.Finish(why)
	if c.needsPause(now) {
		c.beginPause(now)
	} else {
		c.warn(now)
	}
}

// warn sends the first GOAWAY.
func (c *Conn) warn(now time.Duration) {
	c.ending.phase, c.ending.by = warned, now+goAwayPatience
	c.wire.Warn()
}

func (c *Conn) reviewEnding(now time.Duration) {
	e := &c.ending
	if e.phase < pausing {
		c.reviewDismissal(now)
	}
	if e.phase == aged && (c.live == 0 || now >= e.by) {
		c.retire(e.why, now)
	}
	if e.phase == pausing {
		c.reviewPause(now)
	}
	if e.phase == warned && !e.answered && !c.wire.Pinging() {
		e.answered, e.by = true, min(e.by, now+goAwayGrace)
	}
	if e.phase == warned && now >= e.by {
		c.goAway(e.why)
	}
}

// reviewDismissal acts on a drain, an eviction or an idle timeout.
func (c *Conn) reviewDismissal(now time.Duration) {
	switch why := c.conn.Dismissed(); {
	case why == stats.None && c.driver.Host.Drain.ClosingSince() != 0:
		c.retire(stats.Shutdown, now)
	case why == stats.None:
	case c.live > 0 || c.headSince != 0: // a request has come
		c.conn.Reprieve()
	case !c.wire.Greeted() || why == stats.Evicted && c.settled(now): // a newcomer is waiting
		c.goAway(why)
	default:
		c.retire(why, now)
	}
}

func (c *Conn) goAway(why stats.Reason) {
	c.ending.phase, c.ending.why = goneAway, why
	c.conn.Finish(why)
	c.wire.GoAway(nil)
}

// settled reports whether the client needs nothing more of what has been sent.
func (c *Conn) settled(now time.Duration) bool {
	if c.wire.Unconfirmed() <= smallReplies || c.ending.inputEnded {
		return true
	}
	c.noteProgress(now)
	return now-max(c.output.moved, c.idleSince) >= settleTime && !c.conn.Sending()
}

// over reports whether the connection should close now.
func (c *Conn) over(now time.Duration) bool {
	e, o := &c.ending, &c.output
	switch {
	case e.phase >= lost:
		return true
	case e.phase == failed && now >= e.by:
		c.drop(e.why)
		return true
	case e.phase < goneAway && !e.inputEnded || !c.flushed():
		return false
	case e.phase == failed:
		return true
	case c.live > 0:
		return false
	case c.settled(now):
		return true
	case now >= clock.After(max(o.moved, c.idleSince), c.settings().WriteTimeout) && c.conn.Sending():
		c.drop(stats.WriteTimeout)
		return true
	case !c.wire.Pinging():
		c.wire.Ping()
	}
	return false
}

func (e *ending) nextReview(now time.Duration) time.Duration {
	switch e.phase {
	case aged, pausing, warned, failed:
		return e.by
	case goneAway:
		return now + settleCheck
	}
	return clock.Never
}

// fail ends the connection for the client's error.
func (c *Conn) fail(err *http2.Error, now time.Duration) {
	c.conn.Stats().ProtocolError(fasthttp.StatusBadRequest)
	c.ending.err = err
	c.abandon(stats.ProtocolError, err, now)
}

// abandon resets every stream and says goodbye. err may be nil.
func (c *Conn) abandon(why stats.Reason, err *http2.Error, now time.Duration) {
	if e := &c.ending; e.phase < failed {
		e.phase, e.why, e.by = failed, why, now+failPatience
		c.abortAll()
		c.wire.GoAway(err)
	}
}

// lose ends a connection whose socket has failed.
func (c *Conn) lose(err error) {
	if c.ending.phase < failed {
		c.ending.err = err
		c.drop(cmp.Or(c.conn.Finishing(), reactor.WriteFailure(err)))
	} else {
		c.drop(c.ending.why)
	}
}

func (c *Conn) drop(why stats.Reason) {
	if e := &c.ending; e.phase < lost {
		e.phase, e.why = lost, why
		c.abortAll()
	}
}

// close ends the turn of a connection that is over.
func (c *Conn) close(t *reactor.Turn, now time.Duration) {
	c.mu.Lock()
	e := c.ending
	c.mu.Unlock()
	c.Release()
	if e.err != nil {
		c.driver.Host.Log.Failed("HTTP/2 connection failed", c.conn, e.err)
	}
	var next reactor.State
	switch why := cmp.Or(c.conn.Finishing(), e.why, stats.Client); {
	case e.phase == lost:
		next = t.Drop(e.why)
	case e.phase == failed:
		next = t.Shut(e.why, reactor.SureInput)
	case e.inputEnded || why == stats.Evicted && !c.InFlight():
		next = t.Shut(why, reactor.NoInput)
	default:
		next = t.Shut(why, reactor.MaybeInput)
	}
	t.End(next, now, false)
}
