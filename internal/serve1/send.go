package serve1

import (
	"time"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/socket"
)

// lightContext is what a context may keep uncharged through a small write.
const lightContext = 16 << 10

// output returns the output buffer, which it first takes back if it was deferred.
func (s *Session) output() *buffer.Buffer {
	if s.deferred {
		s.reclaim(nil)
	}
	return s.out
}

// reclaim takes back the deferred output, or waits until it has been sent. body is
// that of the reply which waits behind it.
func (s *Session) reclaim(body []byte) {
	c := s.turn.conn
	if s.deferred = false; c.TryReclaim() {
		return
	}
	s.out = new(buffer.Buffer)
	s.hold(body, buffer.Size)
	defer s.letGo()
	c.RetryWrite()
	c.Reclaim()
	s.afterWriting()
}

func (s *Session) flush() error {
	if s.output().Len() == 0 {
		return nil
	}
	return s.send(nil, false)
}

// send writes the output buffer and then body, which it does not copy. If the
// client is slow the runner waits for it, and reads nothing meanwhile. last means
// that the connection is shut straight after.
func (s *Session) send(body []byte, last bool) error {
	s.x.Tally.Flush() // before the client can have the reply, and ask for the metrics
	c, tried := s.turn.conn, s.turn.conn.Bare() && !s.req.writeDeadline
	if tried {
		head := s.out.Bytes()
		n, err := c.TryWrite(head, body, last)
		if n == len(head)+len(body) || err != nil && !socket.WouldBlock(err) {
			s.out.Reset()
			return err
		}
		s.out.Discard(min(n, len(head)))
		body = s.x.Compact(body[max(n-len(head), 0):])
	}
	if s.x.Limits.WriteTimeout > 0 && !s.req.writeDeadline {
		_ = c.SetWriteDeadline(time.Now().Add(s.x.Limits.WriteTimeout))
		defer func() { _ = c.SetWriteDeadline(time.Time{}) }()
	}
	if s.req.composed && s.x.Host.Budget.Tight() {
		s.x.DropSent(body)
	}
	_, err := s.write(body, tried)
	s.afterWriting()
	return err
}

// afterWriting reads the clock after a write that may have waited. Nothing was read
// meanwhile, so that time does not count against a request that is half received.
func (s *Session) afterWriting() {
	began := s.x.Now
	if s.x.Now = clock.Now(); s.req.stage >= inHead && s.req.stage <= inBody {
		s.req.excuse(s.x.Now - began)
	}
}

// write blocks until the output buffer and body are sent, and returns how much of
// body was. full says that the socket is known to have no room. The budget is shared by
// all loops, so only a write that does wait is charged, and a small one not even then.
func (s *Session) write(body []byte, full bool) (int, error) {
	if full || s.out.Len()+len(body) > exchange.FreeBytes || s.x.Footprint(body) > lightContext {
		if full || s.x.Host.Budget.Tight() {
			s.trim()
			s.out.Shrink()
		}
		s.req.sending = body
		s.turn.conn.OnStall(s)
		defer s.letGo()
	} else if s.req.stage == inBody {
		s.x.AwaitBody()
	}
	wire, head := s.turn.conn.Wire(), s.out.Bytes()
	if s.out.Reset(); len(head) > 0 {
		if _, err := wire.Write(head); err != nil {
			return 0, err
		}
	}
	if len(body) == 0 {
		return 0, nil
	}
	return wire.Write(body)
}

// Stalling charges the write in progress.
func (s *Session) Stalling() { s.hold(s.req.sending, s.out.Cap()) }

// hold charges all that the session keeps alive while its client does not read, until
// letGo. A request that has a ticket keeps that only for its lease.
func (s *Session) hold(body []byte, output int) {
	input := buffer.Size
	if s.req.stream == nil { // otherwise another goroutine may be reading
		input = s.in.Cap()
	}
	s.x.HoldReply(body, input+output)
	s.turn.conn.HoldsMemory(true)
	if s.req.stage == inBody {
		s.x.AwaitBody()
	}
}

func (s *Session) letGo() {
	s.turn.conn.OnStall(nil)
	s.req.sending = nil
	s.turn.conn.HoldsMemory(false)
	s.x.ReleaseReply()
}
