package serve1

import (
	"errors"
	"log/slog"
	"sync"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/failure"
	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/internal/stats"
)

// sendLast sends the connection's last reply and shuts it.
func (s *Session) sendLast(why stats.Reason) reactor.State {
	if s.output().Len() > 0 {
		if err := s.send(nil, true); err != nil {
			return s.failedWrite(err)
		}
	}
	switch {
	case s.in.Len() > 0 || !s.req.body.Done() || why == stats.ProtocolError:
		return s.shut(why, reactor.SureInput)
	case why == stats.Client && s.scanner.Length == 0 && (s.turn.Drained() || !s.turn.conn.Bare()):
		// The client asked for the close, and has no body to add a stray CRLF to.
		return s.shut(why, reactor.NoInput)
	}
	return s.shut(why, reactor.MaybeInput)
}

func (s *Session) shut(why stats.Reason, more reactor.MoreInput) reactor.State {
	_ = s.sealStream()
	if more == reactor.SureInput && !s.req.body.Done() && why != stats.ReadTimeout {
		more = reactor.OwedInput
	}
	return s.turn.Shut(why, more)
}

func (s *Session) failedWrite(err error) reactor.State {
	s.x.Host.Log.Failed("cannot send a reply", s.turn.conn, err)
	_ = s.sealStream()
	if why := reactor.WriteFailure(err); why != stats.Error {
		return s.turn.Drop(why)
	}
	// The reply's source failed. The client sees it cut short, and still gets any
	// reply that came before it.
	return s.shut(stats.Error, reactor.MaybeInput)
}

// reject answers a request that cannot be served, and shuts the connection.
func (s *Session) reject(err error) reactor.State {
	why := stats.ProtocolError
	switch {
	case errors.Is(err, exchange.ErrOverBudget):
		why = stats.Refused
	case failure.IsTimeout(err):
		why = stats.ReadTimeout
	}
	if s.req.stage == discarding { // it has had its reply
		return s.shut(why, reactor.SureInput)
	}
	s.x.Explain(err)
	return s.replyAndShut(why)
}

func (s *Session) replyAndShut(why stats.Reason) reactor.State {
	s.req.stage = replying
	s.scanner.HTTP10 = false // as fasthttp writes it
	s.x.Ctx.SetConnectionClose()
	if err := s.writeReply(); err != nil {
		return s.failedWrite(err)
	}
	return s.flushAndShut(why)
}

func (s *Session) flushAndShut(why stats.Reason) reactor.State {
	if err := s.flush(); err != nil {
		return s.failedWrite(err)
	}
	return s.shut(why, reactor.SureInput)
}

// Crash ends the turn of a session whose user code panicked or called
// runtime.Goexit, with a 500 if its reply has not begun.
func (s *Session) Crash(cause slog.Value) {
	c, ended := s.turn.conn, false
	defer func() {
		if !ended { // and so did the user code that was called to clean up
			_ = recover()
			s.x.Discard()
			if s.turn.Conn != nil {
				s.turn.End(s.turn.Drop(stats.Error), s.x.Now, false)
			}
		}
	}()
	s.x.Host.Log.Panicked(c, cause)
	if s.turn.Conn == nil { // hijacked
		c.CloseFor(stats.Error)
	} else {
		s.endTurn(s.answerCrash())
	}
	ended = true
}

func (s *Session) answerCrash() reactor.State {
	s.output()
	_ = s.sealStream()
	answerable := s.req.stage != between && s.req.stage < replying
	s.x.Recover(s.turn.conn, s.turn.Requests)
	if answerable {
		return s.replyAndShut(stats.Error)
	}
	return s.flushAndShut(stats.Error)
}

// hijack gives the connection to a handler, on this goroutine.
func (s *Session) hijack(handler fasthttp.HijackHandler) reactor.State {
	if err := s.flush(); err != nil {
		return s.failedWrite(err)
	}
	c, ctx := s.turn.conn, s.x.Ctx
	c.Report(reactor.PhaseHijacked)
	s.x.Tally.Flush()
	s.x.ReleaseMemory()
	s.x.DropStale()
	s.trim()
	mu := new(sync.Mutex)
	if s.req.stream != nil {
		mu = &s.req.stream.mu // the handler may go on reading the body
	} else {
		s.in.Shrink()
	}
	h := s.turn.Hijack(&s.in, mu, ctx.Cancel)
	defer s.x.Host.Log.Contain(c, ctx.Retire)
	handler(h)
	if !s.x.Host.Base.KeepHijackedConns {
		_ = h.Close()
	}
	return reactor.Hijacked
}
