package reactor

import (
	"errors"
	"time"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

// Closing a socket that has unread input resets it, and the reset can destroy a
// reply that the client has not read yet (RFC 9112, section 9.6). So a connection
// that may have such input lingers: it sends its FIN and discards what comes,
// until the client closes, or has its reply and has been quiet for lingerQuiet, or
// lingerLimit is up. A client that is partway through a body may pause for longer, except
// in a drain. One that a quota turned away is owed only rejectedLimit.
const (
	lingerQuiet   = time.Second
	lingerLimit   = 30 * time.Second
	rejectedLimit = 2 * time.Second
)

// MoreInput says whether a client may still send on a connection that is being shut.
type MoreInput uint8

// The answers.
const (
	NoInput    MoreInput = iota
	MaybeInput           // it may send before it learns of the close
	SureInput            // it is known to be sending
	OwedInput            // it is partway through a body, and may pause before the rest
)

// Shut ends the connection after the bytes already sent, and returns Lingering or
// Closed. The connection then has no owner, which must free its own state.
func (t *Turn) Shut(why stats.Reason, more MoreInput) State {
	if !t.Conn.beginLinger(why, more) {
		return t.Drop(why)
	}
	t.Readable = true
	return t.linger()
}

// Drop is Shut for a connection that can carry nothing more.
func (t *Turn) Drop(why stats.Reason) State {
	t.Own(nil)
	t.Conn.CloseFor(why)
	return Closed
}

// beginLinger shuts the sending side, and reports whether to wait before closing.
func (c *Conn) beginLinger(why stats.Reason, more MoreInput) bool {
	if secure := c.TLS(); secure != nil {
		c.transport.records.sender.Store(nil)
		_ = secure.CloseWrite() // close_notify, if the handshake got that far
	}
	err := c.CloseWrite()
	if err != nil && (more < SureInput || !errors.Is(err, errors.ErrUnsupported)) {
		return false
	}
	c.loop.mu.Lock()
	defer c.loop.mu.Unlock()
	if more == NoInput && c.events&poller.Readable == 0 {
		return false
	}
	c.advance(lingering, why)
	c.owner, c.events = nil, c.events&^woken
	limit := lingerLimit
	if why == stats.Rejected {
		limit = rejectedLimit
	} else if more == OwedInput && err == nil { // with no FIN, it may be waiting for the close
		c.flags.set(owesInput)
	}
	c.blockingState().deadlines[reading].Store(int64(clock.Now() + limit))
	c.unblock(poller.Readable | poller.Writable)
	return true
}

func (c *Conn) mayPause() bool {
	return c.flags.has(owesInput) && c.loop.reactor.config.Drain.ClosingSince() == 0
}

// owedLittle reports whether a lingering connection has had time to read all that it
// was sent, so that a reset would most likely cost it nothing.
func (c *Conn) owedLittle() bool {
	return clock.Now()-(c.deadline(reading)-lingerLimit) >= lingerQuiet && !c.Sending()
}

func (c *Conn) turnedAway() bool { return c.ending().why == stats.Rejected }

// stopLingering makes the connection's next turn its last.
func (c *Conn) stopLingering() {
	c.blockingState().deadlines[reading].Store(int64(clock.Now()))
	c.post(poller.Readable)
}

// linger is the turn of a lingering connection. One that no input caused is the
// sweep's, which has found the client quiet.
func (t *Turn) linger() State {
	var scratch buffer.Buffer
	defer scratch.Release()
	for c := t.Conn; !t.Spent(); t.reads++ {
		_, err := t.readSocket(scratch.Spare())
		switch waits := socket.WouldBlock(err) && (t.Readable || c.mayPause() || c.Sending()); {
		case c.expired(reading) || err != nil && !waits:
			return t.Drop(stats.None)
		case waits:
			return Lingering
		}
	}
	t.Conn.loop.pollNow()
	t.Conn.post(poller.Readable) // so that it goes to the back of the queue
	return Lingering
}
