package engine

import (
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

// reply sends the reply and ends the request. It returns running if the
// connection goes on to another.
func (s *session) reply() state {
	s.stage = replying
	hijacker, silent := s.ctx.HijackHandler()
	if !silent {
		if err := s.writeReply(); err != nil {
			return s.failedWrite(err)
		}
	}
	if hijacker != nil && (silent || s.last == stats.None) {
		return s.hijack(hijacker)
	}
	s.settleBody()
	if s.last != stats.None {
		return s.sendLast()
	}
	// Pipelined replies share a write, unless this one has a deadline of its own.
	if s.in.Len() == 0 || !s.body.Done() || s.deadlines || s.config.WriteTimeout != s.server.config.WriteTimeout {
		if err := s.flush(); err != nil {
			return s.failedWrite(err)
		}
	}
	s.endRequest()
	return running
}

// writeReply puts a small reply in the output buffer, and sends any other.
func (s *session) writeReply() error {
	reply := &s.ctx.Response
	s.beginReply(s.isHead, s.scanner.HTTP10)
	if reply.IsBodyStream() || len(reply.Header.PeekTrailerKeys()) > 0 {
		return s.streamReply()
	}
	body := s.replyBody()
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

func (s *session) flush() error {
	if s.out.Len() == 0 {
		return nil
	}
	return s.send(nil, false)
}

// send writes the output buffer and then body, which it does not copy. If the
// client is slow the runner waits for it, and reads nothing meanwhile. last means
// that the connection is hung up straight after.
func (s *session) send(body []byte, last bool) error {
	s.tally.Flush() // before the client can have the reply, and ask for the metrics
	head := s.out.Bytes()
	s.out.Reset()
	held := len(head)
	if s.conn.layers == nil && !s.writeDeadline {
		n, err := s.conn.fd.Write(head, body, last)
		if n == len(head)+len(body) || err != nil && !socket.WouldBlock(err) {
			return err
		}
		head, body = head[min(n, len(head)):], body[max(n-len(head), 0):]
	}
	return s.sendSlowly(head, body, held)
}

// sendSlowly may block. held is the size of the output that head is the rest of.
func (s *session) sendSlowly(head, body []byte, held int) error {
	c := s.conn
	if held > freeBytes { // as for a client that pipelines and does not read
		s.server.budget.Add(int64(held))
		defer s.server.budget.Add(-int64(held))
	}
	if len(body) > 0 {
		defer s.server.budget.Hold(body, s.settings.maxBuffered)()
	}
	if s.config.WriteTimeout > 0 && !s.writeDeadline {
		_ = c.SetWriteDeadline(time.Now().Add(s.config.WriteTimeout))
		defer func() { _ = c.SetWriteDeadline(time.Time{}) }()
	}
	for _, p := range [...][]byte{head, body} {
		if len(p) > 0 {
			if _, err := c.wire().Write(p); err != nil {
				return err
			}
		}
	}
	s.now = clock.Now()
	return nil
}

// endRequest readies the session for the connection's next request.
func (s *session) endRequest() {
	c := s.conn
	if s.deadlines || c.deadlines[reading].Load()|c.deadlines[writing].Load() != 0 {
		c.clearDeadlines()
	}
	if s.ctx.Cancelled() {
		s.hungUp = true // the next context has yet to hear of it
	}
	s.end()
	if s.sawInput = false; s.body.Done() {
		s.request = request{}
	} else {
		s.request = request{stage: discarding, body: s.body, progress: s.now, readBy: s.readBy}
	}
	if s.server.base.ConnState != nil {
		c.report(fasthttp.StateIdle)
	}
}

func (c *conn) clearDeadlines() {
	_, _ = c.setDeadline(reading, 0), c.setDeadline(writing, 0)
	if f := c.foreign(); f != nil {
		f.clearDeadlines()
	}
}
