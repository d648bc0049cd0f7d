package engine

import (
	"net"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/conntable"
	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

// A state is the list of its loop's table that a connection is on.
//
//	open ─▶ fresh ──┐                          ┌─▶ idle
//	        idle ───┤                          ├─▶ receiving
//	   receiving ───┼─▶ ready ─▶ running ──────┼─▶ ready
//	   lingering ───┘                          ├─▶ lingering
//	                                           ├─▶ hosting
//	                                           └─▶ closed
//
// The four on the left are parked: they hold no goroutine, and input or a timeout
// makes them ready. Only its runner moves a running connection on, and only its
// guest a hosting one: a hijacker to lingering, HTTP/2 to idle and back. Anyone may
// close a connection in any state.
type state = conntable.List

const (
	running   state = conntable.Active + iota // a runner has it
	hosting                                   // a hijacker or HTTP/2 has it, as its guest
	ready                                     // queued for a runner
	fresh                                     // waiting for its first request
	idle                                      // waiting for a later one
	receiving                                 // waiting for the rest of one
	lingering                                 // has sent its FIN, and discards input until the client's

	closed // is not a list: the slot is free
)

// A conn is what a connection holds for its whole life. It is all that an idle
// one holds besides its slot, so every field here is paid for a million times.
type conn struct {
	// Immutable once open.
	loop     *loop
	listener *listener
	layers   *layers // nil for cleartext on a polled socket
	id       uint64
	slot     conntable.Handle // stale once closed
	ip       [16]byte
	port     uint16

	strays uint8 // runner only: turns since the last request whose input began none

	// Under loop.mu.
	events    poller.Events // not yet acted on; Hangup stays set
	dismissal stats.Reason  // close for this reason, unless a request has come
	closing   stats.Reason  // why it lingers
	hosted    bool          // a guest has it, even if it is idle
	session   *session      // while running, and parked in the middle of a request

	// Safe for concurrent use.
	fd        socket.FD
	status    status
	deadlines [2]atomic.Int64               // instants, by direction; 0 for none
	held      atomic.Pointer[buffer.Buffer] // earlier replies, while a handler runs
	blocking  atomic.Pointer[blocking]      // made by the first call that may block
	remote    atomic.Pointer[net.TCPAddr]   // made by the first RemoteAddr
}

// status is the facts about a connection that any goroutine may ask for.
type status struct{ bits atomic.Uint32 }

type fact uint32

const (
	isClosed fact = 1 << iota
	isHijacked
	multiplexing // HTTP/2 has several streams whose frames can share a write
	watchingWrites
	countedAsServed
	countedByIP
	overIPQuota
)

func (s *status) has(f fact) bool { return fact(s.bits.Load())&f != 0 }

// set and clear report whether they changed anything.
func (s *status) set(f fact) bool   { return fact(s.bits.Or(uint32(f)))&f == 0 }
func (s *status) clear(f fact) bool { return fact(s.bits.And(^uint32(f)))&f != 0 }

// open enters an accepted connection, which has a place, in its loop.
func (c *conn) open() {
	l, s, now := c.loop, c.loop.server, clock.Now()
	l.stats.Accepted.Add(1)
	welcome := s.quotas.admit(c)

	// It starts as running, so that nothing serves it before the hook has seen it.
	l.mu.Lock()
	c.slot = l.table.Insert(c, running, now)
	if c.foreign() == nil {
		s.byFD.Set(c.fd.Number(), c)
	}
	l.mu.Unlock()
	c.report(fasthttp.StateNew)

	l.mu.Lock()
	if welcome {
		l.park(c, fresh, now)
	} else {
		c.dismissal = stats.Rejected
		l.park(c, ready, now)
	}
	l.unlock()

	if f := c.foreign(); f != nil {
		_, _ = f.read(nil) // which arms it
	} else if err := c.fd.Control(l.poller.Load().Watch); err != nil {
		s.logError("cannot watch a new connection", c, err)
		c.close(stats.Error)
	}
	if s.drain.forced.Err() != nil { // too late to have been closed with the rest
		c.close(stats.Forced)
	}
	if !welcome && !c.status.has(overIPQuota) {
		time.Sleep(s.base.SleepWhenConcurrencyLimitsExceeded)
	}
}

// park moves a running connection to the state in which it will wait, or straight
// to ready if input came meanwhile. The caller holds l.mu and calls l.unlock.
func (l *loop) park(c *conn, next state, now time.Duration) {
	if c.events&poller.Readable != 0 && !c.hosted {
		next = ready
	}
	l.table.Touch(c.slot, next, now)
}

// notify acts on what has happened to a connection's socket. The caller holds
// l.mu and calls l.unlock.
func (l *loop) notify(c *conn, events poller.Events, now time.Duration) {
	slot := l.table.Get(c.slot)
	if slot == nil {
		return
	}
	c.events |= events
	c.wake(events)
	if events&poller.Hangup != 0 && l.server.cancelOnDisconnect && (c.session != nil || c.hosted) && c.peerLeft() {
		c.cancel(stats.Client)
	}
	if at := slot.List(); events&poller.Readable != 0 && at != running && at != ready && !c.hosted {
		l.table.Touch(c.slot, ready, now)
	}
}

// post is notify for events that come from outside the poller.
func (c *conn) post(events poller.Events) {
	now := clock.Now()
	c.loop.mu.Lock()
	c.loop.notify(c, events, now)
	c.loop.unlock()
}

// dismissOldest asks the connection that has been in a parked state longest to
// close, if it has been there since cutoff. A runner does the closing, after one
// last read: a connection with unread bytes is not idle, and gets served instead.
// The caller holds l.mu and calls l.unlock.
func (l *loop) dismissOldest(from state, cutoff time.Duration, why stats.Reason, now time.Duration) bool {
	slot := l.table.EvictOldest(from, cutoff)
	if slot == nil {
		return false
	}
	c := slot.Value
	if c.dismissal = why; c.hosted {
		c.blocking.Load().guest.finish(why)
	} else {
		l.table.Touch(c.slot, ready, now)
	}
	return true
}

// cancel closes Done for whatever is using the connection. The caller holds l.mu.
func (c *conn) cancel(why stats.Reason) {
	if c.session != nil {
		c.session.current.Load().Cancel()
	}
	if c.hosted {
		c.blocking.Load().guest.finish(why)
	}
}

// close is the one place where a connection ends. It may be called from any
// goroutine, any number of times. A runner that has the connection finds its next
// read or write failing, and frees its own session.
func (c *conn) close(why stats.Reason) {
	l, s := c.loop, c.loop.server
	l.mu.Lock()
	slot := l.table.Get(c.slot)
	if slot == nil {
		l.mu.Unlock()
		return
	}
	if c.closing != stats.None {
		why = c.closing
	}
	if why == stats.Forced || s.cancelOnDisconnect {
		c.cancel(why)
	}
	c.dismissGuest()
	var orphan *session
	if slot.List() != running {
		orphan, c.session = c.session, nil
	}
	l.table.Remove(c.slot)
	if c.foreign() == nil {
		s.byFD.Set(c.fd.Number(), nil)
	}
	c.status.set(isClosed)
	c.wake(poller.Readable | poller.Writable)
	l.mu.Unlock()

	l.stats.Closed[why].Add(1)
	s.quotas.release(c)
	defer s.places.release()
	c.fd.Close()
	if f := c.foreign(); f != nil {
		f.close(why == stats.Forced)
	}
	if orphan != nil {
		orphan.clear()
	}
	c.report(fasthttp.StateClosed)
}

// report calls the ConnState hook, for the connections that fasthttp would.
func (c *conn) report(to fasthttp.ConnState) {
	hook := c.loop.server.base.ConnState
	if hook == nil || c.status.has(overIPQuota|isHijacked) || c.status.has(isClosed) && to != fasthttp.StateClosed {
		return
	}
	c.contain(func() { hook(c.user(), to) })
}
