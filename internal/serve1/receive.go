package serve1

import (
	"errors"
	"io"
	"math"
	"net"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

const (
	// streamPrefetch is how much of a streamed body fasthttp waits for before it
	// calls the handler.
	streamPrefetch = 8 << 10
)

var (
	errYield     = errors.New("the turn is over")
	errPostponed = errors.New("other requests go first")
	errDisagreed = errors.New("fasthttp read another body length")
)

// receive reads, frames and admits the next request, going on from wherever the
// last turn stopped. It never waits for a buffered request's bytes: it returns
// socket.ErrWouldBlock instead.
func (s *Session) receive() error {
	if s.req.stage == discarding {
		if err := s.readBody(); err != nil {
			return err
		}
		s.stopTimer()
		s.x.End()
		s.req, s.turn.SawInput = request{}, false
	}
	if s.req.stage < inBody {
		if err := s.takeHead(); err != nil {
			return err
		}
	}
	if !s.req.refused && (s.scanner.Length != 0 || s.scanner.Expect || s.x.Delivery == exchange.Streamed) {
		if err := s.takeBody(); err != nil {
			return err
		}
		s.req.refused = !s.x.Readmit(s.turn.waited)
	}
	s.stopTimer()
	s.req.stage = received
	// After the hooks, which may have changed these, and before the handler can.
	if !s.req.refused { // or a hook that timed out may have kept the request
		s.req.isHead = s.x.Ctx.IsHead()
	}
	if s.x.Ctx.Request.Header.ConnectionClose() {
		s.turn.conn.Finish(stats.Client)
	}
	if s.turn.conn.IsClosed() {
		return net.ErrClosed
	}
	return nil
}

// takeHead brings a request as far as the gate's verdict.
func (s *Session) takeHead() error {
	if s.req.stage == postponed {
		s.req.excuse(s.x.Now - s.req.progress)
		return s.admit()
	}
	if err := s.readHead(); err != nil {
		return err
	}
	if err := s.acceptHead(); err != nil {
		return err
	}
	if s.turn.Triage && s.postpone() {
		return errPostponed
	}
	return s.admit()
}

func (s *Session) readHead() error {
	for {
		if s.req.stage == between && s.in.Len() > 0 {
			if s.x.Now-s.turn.started > reactor.TurnLength {
				return errYield
			}
			if s.in.Discard(http1.BlankPrefix(s.in.Bytes())); s.in.Len() > 0 {
				s.beginRequest()
			}
		}
		if s.req.stage == inHead {
			if done, err := s.scanner.Scan(s.in.Bytes(), s.x.Settings.MaxHead); err != nil {
				return err
			} else if done {
				return nil
			}
		}
		if err := s.fill(); err != nil {
			return err
		}
	}
}

func (s *Session) beginRequest() {
	s.req.stage, s.turn.conn.EmptyTurns = inHead, 0
	s.endQuiet()
	s.turn.conn.Reprieve()
	s.req.began, s.req.progress = s.x.Now, s.x.Now
	s.scanner.Reset()
	if s.turn.Requests++; s.turn.Requests == 1 && !s.x.Peer.TLS {
		s.req.readBy = clock.After(s.turn.Opened, s.x.Host.Base.ReadTimeout)
	} else {
		s.req.readBy = clock.After(s.x.Now, s.x.Host.Base.ReadTimeout)
	}
	s.x.Begin(s.turn.Requests)
	if s.x.Host.Base.ConnState != nil {
		s.turn.conn.Report(reactor.PhaseActive)
		s.x.Now = clock.Now()
	}
}

// acceptHead parses and checks a complete head.
func (s *Session) acceptHead() error {
	head := &s.scanner.Head
	if head.Length != 0 && !s.hasBody(head.Size) {
		s.freshen()
	}
	req := &s.x.Ctx.Request
	if err := s.x.Ctx.TakeHead(s.in.Bytes()[:head.Size], head); err != nil {
		return err
	}
	s.in.Discard(head.Size)
	s.x.NoteHead(head.Size, head.Count)
	s.req.isHead = req.Header.IsHead()
	if theirs := int64(req.Header.ContentLength()); theirs != head.Length && (theirs >= -1 || head.Length != 0) {
		return errDisagreed
	}
	if err := s.x.Inspect(head.Length); err != nil {
		return err
	}
	if s.x.Limits.ReadTimeout > 0 {
		s.req.readBy = clock.After(s.x.Now, s.x.Limits.ReadTimeout)
	}
	s.req.body.Start(head.Length, s.x.Settings.MaxHead)
	return nil
}

// admit asks the hooks and the gate about a request whose head is parsed.
func (s *Session) admit() error {
	expects := s.scanner.Expect && s.x.Ctx.Request.MayContinue()
	// The client may need the earlier replies before it sends this body. A wait to send
	// them must come before the ticket.
	if s.deferred && (expects || s.x.Delivery == exchange.Streamed || !s.hasBody(0)) {
		if err := s.flush(); err != nil {
			return err
		}
	}
	s.req.stage = inBody
	if expects && s.x.Host.Base.ExpectHandler != nil { // which may set another
		s.setReadDeadline()
		s.req.readBy, s.req.deadlines = clock.Never, true
	}
	if expects && !s.x.MeetsExpectation() {
		s.req.refused = true
		s.turn.conn.Finish(stats.Refused)
		return nil
	}
	if s.x.Delivery != exchange.Streamed {
		if err := s.req.body.Limit(int64(s.x.Limits.MaxRequestBodySize)); err != nil {
			return err
		}
	}
	s.req.progress = s.x.Now // the hooks may have been slow, which is no pause of the client's
	switch s.req.refused = !s.x.Arrive(s.turn.waited); {
	case expects && !s.req.refused:
		s.out.Append([]byte("HTTP/1.1 100 Continue\r\n\r\n"))
		return s.flush()
	case expects && !s.req.body.Done():
		s.turn.conn.Finish(stats.Refused) // there is no telling whether the body will follow
	}
	return nil
}

// hasBody reports whether the input is known to hold the whole body, after skip bytes.
func (s *Session) hasBody(skip int) bool {
	return s.scanner.Length >= 0 && s.scanner.Length <= int64(s.in.Len()-skip)
}

// freshen spares a request that will wait the memory of earlier heads.
func (s *Session) freshen() {
	if s.x.Freshen() {
		s.turn.Recheck() // the old context may have been cancelled
	}
}

// takeBody gets as much of the body as the handler needs before it starts.
func (s *Session) takeBody() error {
	length := s.scanner.Length
	if s.x.Delivery == exchange.Streamed {
		for int64(s.in.Len()) < min(length, streamPrefetch, int64(s.x.Limits.MaxRequestBodySize)) {
			if err := s.fill(); err != nil {
				return err
			}
		}
		if s.x.StreamBody(s.openStream(), length); !s.hasBody(0) {
			s.req.stream.upload = s.x.ExpectWaits()
		}
		return nil
	}
	if err := s.readBody(); err != nil {
		return err
	}
	switch {
	case s.x.Delivery == exchange.AsForm && s.req.body.Done():
		return s.x.ParseForm(io.MultiReader())
	case s.x.Delivery == exchange.AsForm: // too large to hold: it goes to disk as it arrives
		s.x.AwaitBody()
		err := s.x.ParseForm(s.openStream())
		if failure := s.sealStream(); failure != nil {
			return failure
		}
		return err
	}
	s.x.EndBody(length)
	return nil
}

// readBody decodes the body into the request or, when discarding, into nothing.
func (s *Session) readBody() error {
	keep := s.req.stage != discarding
	for !s.req.body.Done() && !s.x.BufferFull() {
		piece, bad := s.req.body.Next(s.in.Bytes(), math.MaxInt)
		var err error
		switch {
		case bad != nil:
			return bad
		case piece.Used == 0:
			err = s.fill()
		case keep && piece.Data != nil:
			err = s.x.Keep(piece.Data, s.scanner.Length)
		case keep && piece.Trailer != nil:
			err = s.x.Ctx.ParseTrailer(piece.Trailer)
		}
		if err != nil {
			return err
		}
		s.in.Discard(piece.Used)
	}
	return nil
}

// fill adds to the input what has arrived. It is called only when the input holds
// no complete request, so whatever a client sends ahead waits in the kernel.
func (s *Session) fill() error {
	switch {
	case s.turn.Drained():
		return socket.ErrWouldBlock
	case s.turn.Spent():
		return errYield
	}
	n, err := s.turn.Read(s.in.Spare())
	if n > 0 || s.turn.started == 0 {
		s.readClock()
	}
	if s.in.Commit(n); n == 0 {
		return err
	}
	s.req.progress = s.x.Now
	return nil
}
