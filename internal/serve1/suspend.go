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

// maxEmptyTurns is how often input that begins no request, such as an empty line or a
// part of a TLS record, may restart a connection's wait. After that it counts as a
// head, with the head's timeout. Otherwise a trickle could keep it open for ever.
const maxEmptyTurns = 4

// interrupted ends the turn of a connection that has no complete request.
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

// suspend parks the connection until its next turn.
func (s *Session) suspend(yield bool) reactor.State {
	if s.req.stage == between && s.turn.SawInput && s.in.Len() == 0 {
		if s.turn.conn.EmptyTurns++; s.turn.conn.EmptyTurns > maxEmptyTurns {
			s.beginRequest()
		}
	}
	switch dismissed := s.turn.conn.Dismissed(); {
	case s.req.stage != between:
		if err := s.prepareToWait(); err != nil {
			return s.reject(err)
		}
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
	s.in.Shrink()
	s.out.Trim()
	return reactor.Waiting
}

// prepareToWait bounds the time and memory of a half-received request.
func (s *Session) prepareToWait() error {
	deadline := clock.After(s.req.progress, s.x.Settings.ReadTimeout)
	if s.req.stage == inHead {
		deadline = clock.After(s.req.began, s.x.Settings.HeadTimeout)
	}
	if deadline = min(deadline, s.req.readBy); s.x.Now >= deadline {
		return s.turn.conn.OpError("read", os.ErrDeadlineExceeded)
	}
	if err := s.x.ChargeWait(s.in.Len()); err != nil {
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
