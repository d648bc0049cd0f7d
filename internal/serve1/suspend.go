package serve1

import (
	"errors"
	"io"
	"os"
	"time"

	"github.com/fastserve/fastserve/internal/budget"
	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/failure"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

const (
	// maxEmptyTurns is how often input that begins no request, such as an empty line or a
	// TLS key update, may restart a connection's wait. After that the session stays with it
	// and remembers the time. Otherwise a trickle could keep it open for ever.
	maxEmptyTurns = 4

	// drainPatience is how long a drain waits for the rest of a head, or of a body that
	// is being skipped. Neither is a request that is owed a reply.
	drainPatience = 2 * time.Second
)

// interrupted ends the turn of a connection that has no request to run now.
func (s *Session) interrupted(err error) reactor.State {
	waiting := socket.WouldBlock(err) || err == errYield //nolint:errorlint // never wrapped
	if !waiting && failure.IsGone(err) {
		s.x.Host.Log.Failed("connection lost", s.turn.conn, err)
		return s.turn.Drop(stats.Client)
	}
	// The replies so far go out first: the client may send no more until it has them.
	if err := s.flush(); err != nil {
		return s.failedWrite(err)
	}
	switch {
	case s.req.stage == postponed:
		s.out.Trim()
		s.req.progress = s.x.Now
		return reactor.Postponed
	case waiting:
		return s.suspend(!socket.WouldBlock(err))
	case errors.Is(err, http1.ErrPreface) && s.driver.Preface != nil && s.turn.Requests == 1 && !s.x.Peer.TLS:
		return s.handOver()
	case s.req.stage == between:
		return s.shut(stats.Client, reactor.NoInput)
	case err == io.EOF: //nolint:errorlint // readers return it bare
		err = io.ErrUnexpectedEOF
	}
	return s.reject(err)
}

// handOver gives HTTP/2 the connection, and the bytes read so far.
func (s *Session) handOver() reactor.State {
	early := s.in
	s.in = buffer.Buffer{}
	s.driver.Preface(s.turn.Turn, early)
	return handedOver
}

// postpone readies a request to wait behind the connections that have not been read.
// It reports false if the request is urgent, or if there is no memory to keep it in.
func (s *Session) postpone() bool {
	if s.x.Urgent() {
		return false
	}
	if s.in.Shrink(); s.x.ChargeWait(s.in.Cap()) != nil {
		return false
	}
	s.req.stage = postponed
	return true
}

// excuse gives a request's client back some time in which the server was not reading.
func (r *request) excuse(d time.Duration) {
	r.began, r.progress = r.began+d, r.progress+d
	if r.readBy != clock.Never {
		r.readBy += d
	}
}

// suspend parks the connection until its next turn.
func (s *Session) suspend(yield bool) reactor.State {
	if !yield && s.req.stage != between {
		s.in.Shrink()
		s.out.Trim()
	}
	switch dismissed := s.turn.conn.Dismissed(); {
	case s.req.stage != between:
		if err := s.prepareToWait(yield); err != nil {
			return s.reject(err)
		}
	case s.in.Len() == 0 && s.quietTooLong():
		return s.shut(stats.IdleTimeout, reactor.MaybeInput)
	case yield:
	case dismissed != stats.None && s.turn.conn.Sending(): // a slow client is still reading
		return s.shut(dismissed, reactor.MaybeInput)
	case dismissed != stats.None:
		return s.shut(dismissed, reactor.NoInput)
	case s.turn.Requests == 0:
		return reactor.Fresh
	default:
		return reactor.Idle
	}
	if yield {
		return s.turn.Yield()
	}
	return reactor.Waiting
}

// quietTooLong counts a turn whose input began no request, and reports whether such
// input has kept the connection for as long as silence could have.
func (s *Session) quietTooLong() bool {
	c, limit := s.turn.conn, s.x.Settings.IdleTimeout
	if s.turn.SawInput && c.EmptyTurns <= maxEmptyTurns {
		c.EmptyTurns++
	}
	if c.EmptyTurns <= maxEmptyTurns {
		return false
	}
	s.trim()
	s.x.DropStale()
	s.freshen()
	s.quietSince.CompareAndSwap(0, int64(s.x.Now))
	if s.turn.Requests == 0 {
		limit = s.x.Settings.HeadTimeout
	}
	return s.x.Now >= clock.After(time.Duration(s.quietSince.Load()), limit)
}

func (s *Session) endQuiet() {
	if s.quietSince.Load() != 0 {
		s.quietSince.Store(0)
	}
}

// prepareToWait bounds the time and memory of a half-received request.
func (s *Session) prepareToWait(yield bool) error {
	deadline := clock.After(s.req.progress, s.x.Settings.ReadTimeout)
	if s.req.stage == inHead {
		deadline = clock.After(s.req.began, s.x.Settings.HeadTimeout)
		s.freshen()
	}
	if closing := s.x.Host.Drain.ClosingSince(); closing != 0 && s.req.stage != inBody {
		deadline = min(deadline, max(closing, s.req.began)+drainPatience)
	}
	if deadline = min(deadline, s.req.readBy, s.turn.conn.ReadDeadline()); s.x.Now >= deadline {
		return s.turn.conn.OpError("read", os.ErrDeadlineExceeded)
	}
	input := s.in.Cap()
	if yield { // it waits only for a runner
		input = s.in.Len()
	}
	if err := s.x.ChargeWait(input); err != nil {
		return err
	}
	if s.x.Charged() {
		if s.x.Host.Budget.GivesUp(s.x.Now - s.req.progress) {
			return exchange.ErrOverBudget
		}
		deadline = min(deadline, s.x.Now+budget.Check)
	}
	if s.req.stage == inBody {
		s.x.AwaitBody()
	}
	if s.req.stage == inBody && s.x.Host.Base.ExpectHandler != nil { // which may have set one
		s.turn.conn.WatchDeadline()
	}
	// These deadlines differ from one request to the next, so a list in order of
	// arrival cannot keep them. The timer only causes a turn, which comes back here.
	switch c := s.turn.conn; {
	case deadline == clock.Never:
	case s.req.timer == nil:
		s.req.timer = time.AfterFunc(deadline-s.x.Now, c.Wake)
	default:
		s.req.timer.Reset(deadline - s.x.Now)
	}
	return nil
}

func (s *Session) stopTimer() {
	if s.req.timer != nil {
		s.req.timer.Stop()
		s.req.timer = nil
	}
}
