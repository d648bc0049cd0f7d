package engine

import (
	"errors"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

// Closing a socket that has unread input resets it, and the reset can destroy a
// reply that the client has not read yet (RFC 9112, section 9.6). So a connection
// that may have such input lingers: it sends its FIN and discards what comes,
// until the client closes, or has its reply and has been quiet for lingerQuiet, or
// lingerLimit is up.
const (
	lingerQuiet = time.Second
	lingerLimit = 30 * time.Second
)

// A manner is how a connection is hung up.
type manner uint8

const (
	atOnce   manner = iota // no more input is expected
	politely               // the client may send before it learns of the close
	midFlow                // the client is known to be sending
)

// sendLast sends the connection's last reply and hangs up.
func (s *session) sendLast() state {
	if s.out.Len() > 0 {
		if err := s.send(nil, true); err != nil {
			return s.failedWrite(err)
		}
	}
	switch {
	case s.in.Len() > 0 || !s.body.Done() || s.last == stats.ProtocolError:
		return s.hangUp(s.last, midFlow)
	case s.last == stats.Client && s.scanner.Length == 0 && (s.drained || s.conn.layers != nil):
		// The client asked for the close, and has no body to add a stray CRLF to.
		return s.hangUp(s.last, atOnce)
	}
	return s.hangUp(s.last, politely)
}

// hangUp ends the connection after the bytes already sent.
func (s *session) hangUp(why stats.Reason, how manner) state {
	s.closing = why
	if !s.conn.beginLinger(why, how) {
		return closed
	}
	s.dismissal = stats.None
	return s.linger()
}

// drop ends a connection that can carry nothing more.
func (s *session) drop(why stats.Reason) state {
	s.closing = why
	return closed
}

func (s *session) failedWrite(err error) state {
	s.server.logError("cannot send a reply", s.conn, err)
	_ = s.sealStream()
	if why := writeFailure(err); why != stats.Error {
		return s.drop(why)
	}
	// The reply's source failed. The client sees it cut short, and still gets any
	// reply that came before it.
	return s.hangUp(stats.Error, politely)
}

// beginLinger shuts the sending side, and reports whether to wait before closing.
func (c *conn) beginLinger(why stats.Reason, how manner) bool {
	if l := c.layers; l != nil && l.tls != nil {
		_ = l.tls.CloseWrite() // close_notify, if the handshake got that far
	}
	if err := c.CloseWrite(); err != nil && (how != midFlow || !errors.Is(err, errors.ErrUnsupported)) {
		return false
	}
	c.loop.mu.Lock()
	defer c.loop.mu.Unlock()
	if how == atOnce && c.events&poller.Readable == 0 {
		return false
	}
	c.closing = why
	c.dismissGuest()
	c.deadlines[reading].Store(int64(clock.Now() + lingerLimit))
	c.wake(poller.Readable | poller.Writable)
	return true
}

// linger is the turn of a lingering connection.
func (s *session) linger() state {
	_ = s.sealStream()
	s.in.Reset()
	for range turnReads {
		switch _, err := s.readSocket(s.in.Spare()); {
		case s.conn.expired(reading):
			return closed
		case socket.WouldBlock(err) && (s.dismissal == stats.None || s.conn.sending()):
			return lingering
		case err != nil:
			return closed
		}
	}
	s.conn.loop.pollNow()
	return ready
}
