package serve1

import (
	"time"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/internal/socket"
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
	// Pipelined replies share a write, unless this one has a deadline of its own.
	if s.in.Len() == 0 || !s.req.body.Done() || s.req.deadlines || s.x.Limits.WriteTimeout != s.x.Host.Limits.WriteTimeout {
		if err := s.flush(); err != nil {
			return s.failedWrite(err)
		}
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
	spare := s.out.Spare()
	if head := reply.Header.AppendBytes(spare); len(head) <= len(spare) {
		s.out.Commit(len(head))
	} else {
		s.out.Append(head)
	}
	if s.out.Len()+len(body) > buffer.Size {
		return s.send(body, false)
	}
	s.out.Append(body)
	return nil
}

func (s *Session) flush() error {
	if s.out.Len() == 0 {
		return nil
	}
	return s.send(nil, false)
}

// send writes the output buffer and then body, which it does not copy. If the
// client is slow the runner waits for it, and reads nothing meanwhile. last means
// that the connection is shut straight after.
func (s *Session) send(body []byte, last bool) error {
	s.x.Tally.Flush() // before the client can have the reply, and ask for the metrics
	head := s.out.Bytes()
	s.out.Reset()
	buffered := len(head)
	if s.turn.conn.Bare() && !s.req.writeDeadline {
		n, err := s.turn.conn.TryWrite(head, body, last)
		if n == len(head)+len(body) || err != nil && !socket.WouldBlock(err) {
			return err
		}
		head, body = head[min(n, len(head)):], body[max(n-len(head), 0):]
	}
	return s.sendSlowly(head, body, buffered)
}

// sendSlowly may block. buffered is the size of the output that head is the rest of.
func (s *Session) sendSlowly(head, body []byte, buffered int) error {
	c := s.turn.conn
	if buffered > exchange.FreeBytes || len(body) > 0 {
		s.x.HoldReply(body, buffered)
		c.HoldsMemory(true)
		defer s.x.ReleaseReply()
		defer c.HoldsMemory(false)
	}
	if s.x.Limits.WriteTimeout > 0 && !s.req.writeDeadline {
		_ = c.SetWriteDeadline(time.Now().Add(s.x.Limits.WriteTimeout))
		defer func() { _ = c.SetWriteDeadline(time.Time{}) }()
	}
	for _, p := range [...][]byte{head, body} {
		if len(p) > 0 {
			if _, err := c.Wire().Write(p); err != nil {
				return err
			}
		}
	}
	s.x.Now = clock.Now()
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
