package engine

import (
	"errors"
	"io"
	"os"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

// maxStrays is how often input that begins no request, such as an empty line or a
// part of a TLS record, may restart a connection's wait. After that it counts as a
// head, with the head's timeout. Otherwise a trickle could hold a place for ever.
const maxStrays = 4

// interrupted ends the turn of a connection that has no complete request.
func (s *session) interrupted(err error) state {
	waiting := socket.WouldBlock(err) || err == errYield //nolint:errorlint // never wrapped
	if !waiting && isGone(err) {
		s.server.logError("connection lost", s.conn, err)
		return s.drop(stats.Client)
	}
	// The replies so far go out first: the client may send no more until it has them.
	if err := s.flush(); err != nil {
		return s.failedWrite(err)
	}
	switch {
	case waiting:
		return s.suspend(!socket.WouldBlock(err))
	case errors.Is(err, http1.ErrPreface) && s.server.h2c && s.life.Requests == 1 && !s.peer.TLS:
		return s.serveHTTP2()
	case s.stage == between:
		return s.hangUp(stats.Client, atOnce)
	case err == io.EOF: //nolint:errorlint // readers return it bare
		err = io.ErrUnexpectedEOF
	}
	return s.reject(err)
}

// suspend parks the connection until its next turn.
func (s *session) suspend(yield bool) state {
	if s.stage == between && s.sawInput && s.in.Len() == 0 {
		if s.conn.strays++; s.conn.strays > maxStrays {
			s.beginRequest()
		}
	}
	switch {
	case s.stage != between:
		if err := s.prepareToWait(); err != nil {
			return s.reject(err)
		}
	case yield:
	case s.dismissal != stats.None && s.conn.sending(): // a slow client is still reading
		return s.hangUp(s.dismissal, politely)
	case s.dismissal != stats.None:
		return s.hangUp(s.dismissal, atOnce)
	case s.life.Requests == 0:
		return fresh
	default:
		return idle
	}
	if yield {
		s.conn.loop.pollNow() // so that it queues behind whoever has been waiting
		return ready
	}
	s.in.Shrink()
	s.out.Trim()
	return receiving
}

// prepareToWait bounds the time and memory of a half-received request.
func (s *session) prepareToWait() error {
	deadline := clock.After(s.progress, s.settings.readTimeout)
	if s.stage == inHead {
		deadline = clock.After(s.began, s.settings.headTimeout)
	}
	if deadline = min(deadline, s.readBy); s.now >= deadline {
		return s.conn.opError("read", os.ErrDeadlineExceeded)
	}
	s.fitBody()
	if err := s.charge(s.in.Len()); err != nil {
		return err
	}
	if s.stage == inBody {
		s.awaitBody()
	}
	// These deadlines differ from one request to the next, so a list in order of
	// arrival cannot keep them. The timer only causes a turn, which comes back here.
	switch c := s.conn; {
	case deadline == clock.Never:
	case s.timer == nil:
		s.timer = time.AfterFunc(deadline-s.now, func() { c.post(poller.Readable) })
	default:
		s.timer.Reset(deadline - s.now)
	}
	return nil
}

func (s *session) stopTimer() {
	if s.timer != nil {
		s.timer.Stop()
		s.timer = nil
	}
}
