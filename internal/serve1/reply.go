package serve1

import (
	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/internal/stats"
)

// reply sends the reply and ends the request. It returns Running if the
// connection goes on to another.
func (s *Session) reply() reactor.State {
	s.req.stage = replying
	hijacker, silent := s.x.Ctx.HijackHandler()
	if !silent {
		if err := s.writeReply(); err != nil {
			return s.failedWrite(err)
		}
	}
	if hijacker != nil && (silent || s.turn.conn.Finishing() == stats.None) {
		return s.hijack(hijacker)
	}
	s.settleBody()
	if why := s.turn.conn.Finishing(); why != stats.None {
		return s.sendLast(why)
	}
	// Pipelined replies share a write, unless this one has a deadline of its own. Only a
	// cleartext socket can send one from elsewhere, should the next hook or handler be slow.
	if c := s.turn.conn; s.in.Len() == 0 || !c.Bare() || !s.req.body.Done() || s.req.deadlines || s.x.Limits.WriteTimeout != s.x.Host.Limits.WriteTimeout {
		if err := s.flush(); err != nil {
			return s.failedWrite(err)
		}
	} else if s.deferred = s.out.Len() > 0; s.deferred {
		c.Defer(s.out)
	}
	s.endRequest()
	return reactor.Running
}

// writeReply puts a small reply in the output buffer, and sends any other.
func (s *Session) writeReply() error {
	reply := &s.x.Ctx.Response
	s.x.BeginReply(s.req.isHead, s.scanner.HTTP10)
	if reply.IsBodyStream() || len(reply.Header.PeekTrailerKeys()) > 0 {
		return s.streamReply()
	}
	body := s.x.ReplyBody()
	spare := s.output().Spare()
	if head := reply.Header.AppendBytes(spare); len(head) <= len(spare) {
		s.out.Commit(len(head))
	} else {
		s.out.Append(head)
	}
	if s.req.composed = true; s.out.Len()+len(body) > buffer.Size {
		return s.send(body, false)
	}
	s.out.Append(body)
	return nil
}

// endRequest readies the session for the connection's next request.
func (s *Session) endRequest() {
	c := s.turn.conn
	if s.req.deadlines || c.HasDeadlines() {
		c.ClearDeadlines()
	}
	if s.x.Ctx.Cancelled() {
		s.turn.Recheck() // the next context has yet to hear of it
	}
	s.x.End()
	if s.turn.SawInput = false; s.req.body.Done() {
		s.req = request{}
	} else {
		s.req = request{stage: discarding, body: s.req.body, progress: s.x.Now, readBy: s.req.readBy}
	}
	if s.x.Host.Base.ConnState != nil {
		c.Report(reactor.PhaseIdle)
	}
}
