package reactor

import (
	"net"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/conntable"
	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

// A State is the list of its loop's table that a connection is on.
//
//	open ─▶ Fresh ─┐                           ┌─▶ Fresh, Idle, Waiting, Lingering
//	         Idle ─┤   ┌─ Ready ───┐           ├─▶ Ready, Resumed, Postponed
//	      Waiting ─┼─▶ ┴─ Resumed ─┼─▶ Running ┼─▶ Hijacked ─▶ Lingering
//	    Lingering ─┘     Postponed ┘           └─▶ Closed
//
// The four on the left are parked: input or a timeout makes them ready. Only its
// runner moves a running connection on, and only its hijacker a hijacked one. Anyone
// may close a connection in any state.
type State = conntable.List

// The states.
const (
	Running   State = conntable.Active + iota // having its turn
	Ready                                     // queued for a runner
	Resumed                                   // queued ahead of those, for the rest of its TurnLength
	Postponed                                 // queued behind them, with a request that was read during congestion
	Fresh                                     // waiting for its first request
	Idle                                      // waiting for a later one
	Waiting                                   // in the middle of a request; its owner keeps the time
	Lingering                                 // has sent its FIN, and discards input until the client's

	// These two are not lists.
	Closed   // the slot is free
	Hijacked // user code has it. It is on the Waiting list, and gets no turns
)

// An Owner is the protocol state that a connection keeps from one turn to the
// next. A connection that needs none, as an idle HTTP/1 one does not, has no owner.
type Owner interface {
	// Cancel says that no one awaits the work any more. Like InFlight, it is
	// called under the loop's lock, and must not block.
	Cancel()
	// InFlight reports whether closing the connection now would cut work short.
	InFlight() bool
	// Release says that the connection has closed. No turn is in progress.
	Release()
}

// woken is the event of a connection that wants a turn for something besides input.
const woken poller.Events = 1 << 7

// A Conn is what a connection holds for its whole life. It is all that an idle
// one holds besides its slot, so every field here is paid for a million times.
type Conn struct {
	// Immutable once open.
	loop      *loop
	listener  *listener
	transport *transport // nil for cleartext on a polled socket
	proxied   *proxied   // nil without the PROXY protocol
	id        uint64
	slot      conntable.Handle // stale once closed
	ip        [16]byte
	port      uint16

	EmptyTurns uint8 // runner only: for the protocol to count turns that brought no request

	// Under loop.mu.
	events poller.Events // not yet acted on; Hangup stays set
	owner  Owner         // or nil

	// Safe for concurrent use.
	fd       socket.FD
	end      atomic.Uint32 // an ending
	flags    flags
	deferred atomic.Pointer[buffer.Buffer] // output that waits for a handler to return
	blocking atomic.Pointer[blocking]      // made by the first call that may block
	remote   atomic.Pointer[net.TCPAddr]   // made by the first RemoteAddr
}

// flags are the facts about a connection that any goroutine may ask for.
type flags struct{ bits atomic.Uint32 }

type flag uint32

const (
	watchingWrites flag = 1 << iota // the poller reports room to write
	queuesWrites                    // and that gives the connection a turn
	holdsMemory                     // a stalled write may have to give up early
	readsStopShort                  // as on a Unix socket, where descriptors end one
	anonymous                       // its client has yet to be identified
	owesInput                       // so its lingering outlasts a pause
	countedAsServed
	countedByIP
	overIPQuota
)

func (s *flags) has(f flag) bool { return flag(s.bits.Load())&f != 0 }

// set and clear report whether they changed anything.
func (s *flags) set(f flag) bool   { return flag(s.bits.Or(uint32(f)))&f == 0 }
func (s *flags) clear(f flag) bool { return flag(s.bits.And(^uint32(f)))&f != 0 }

// ID returns a number that no other connection of this process has.
func (c *Conn) ID() uint64 { return c.id }

// Stats returns the counters of the connection's loop.
func (c *Conn) Stats() *stats.Shard { return c.loop.stats }

// Crowded reports whether a newcomer is waiting for a busy connection to close.
func (c *Conn) Crowded() bool { return c.loop.reactor.crowded.Load() > 0 }

// open enters an accepted connection, for which room is reserved, in its loop.
func (c *Conn) open() {
	l, r, now := c.loop, c.loop.reactor, clock.Now()
	l.stats.Accepted.Add(1)
	limits := r.limits.Load()
	c.flags.set(anonymous)
	if !limits.Balancers.Empty() {
		c.expectHeader(limits.Handshake)
	}

	// It starts as running, so that nothing serves it before the hook has seen it.
	l.mu.Lock()
	c.slot = l.table.Insert(c, Running, now)
	l.mu.Unlock()
	next := Fresh
	switch {
	case c.proxied == nil && !c.introduce():
		next = Ready
	case c.proxied != nil && !c.awaitHeader(&limits.Balancers):
		return
	}
	if err := c.watch(); err != nil {
		r.config.Log.Failed("cannot watch a new connection", c, err)
		c.CloseFor(stats.Error)
	}
	if r.config.Drain.Forced.Err() != nil { // too late to have been closed with the rest
		c.CloseFor(stats.Forced)
	}
	l.mu.Lock()
	l.park(c, next, now)
	l.unlock()
	if next == Ready && !c.OverIPQuota() {
		time.Sleep(r.config.Quotas.Pause)
	}
}

// introduce tells the quotas and the observer of a connection whose client is known.
// It reports false if a quota has dismissed it.
func (c *Conn) introduce() bool {
	quotas := &c.loop.reactor.quotas
	welcome := quotas.admit(c)
	if c.IsClosed() { // perhaps before it was counted
		quotas.release(c)
	}
	c.flags.clear(anonymous)
	c.Report(PhaseNew)
	if !welcome {
		c.Reprieve() // or an earlier reason would stand, which a request withdraws
		c.advance(dismissed, stats.Rejected)
	}
	return welcome
}

// watch arranges for an event when the first input comes.
func (c *Conn) watch() error {
	w := c.wrapped()
	if w == nil {
		return c.fd.Control(c.enter) // which, unlike c.control, allocates nothing
	}
	if w.sock != nil {
		if err := c.control(c.enter); err != nil {
			return err
		}
	}
	switch {
	case c.proxied != nil && w.sock == nil:
		_, _ = w.readBeneathTLS(make([]byte, 1))
	case c.proxied == nil && (w.sock == nil || w.secure != nil):
		w.fetchIfReady()
	}
	return nil
}

// enter has the connection's loop watch its descriptor.
func (c *Conn) enter(fd int) error {
	l := c.loop
	l.mu.Lock()
	if w := c.wrapped(); w != nil {
		w.number = int32(fd)
	}
	if !c.IsClosed() {
		l.reactor.byFD.Set(int32(fd), c)
	}
	l.mu.Unlock()
	return l.poller.Load().Watch(fd)
}

// leave undoes enter. The caller holds loop.mu.
func (c *Conn) leave() {
	number := c.fd.Number()
	if w := c.wrapped(); w != nil {
		number = w.number // which is another's by now, if its user has closed it
	}
	c.loop.reactor.byFD.Remove(number, c)
}

// park moves a running connection to the state in which it will wait, or queues it
// if it has been given something to do meanwhile. The caller holds l.mu and calls
// l.unlock.
func (l *loop) park(c *Conn, next State, now time.Duration) {
	if next >= Fresh && c.events&(poller.Readable|woken) != 0 {
		if next <= Idle { // whose instant may be long past, and would pass for a queue delay
			now = clock.Now()
		}
		next = Ready
	}
	l.table.Touch(c.slot, next, now)
}

// notify acts on what has happened to a connection, and queues it if it is parked.
// The caller holds l.mu and calls l.unlock.
func (l *loop) notify(c *Conn, events poller.Events, queue State, now time.Duration) {
	slot := l.table.Get(c.slot)
	if slot == nil {
		return
	}
	if events&poller.Writable != 0 && c.flags.has(queuesWrites) {
		events |= woken
	}
	if c.ending().stage == lingering { // whoever wanted a turn has gone
		events &^= woken
	}
	c.events |= events
	c.unblock(events)
	if events&poller.Hangup != 0 && l.reactor.config.CancelOnDisconnect && c.owner != nil && c.PeerLeft() {
		c.owner.Cancel()
	}
	if at := slot.List(); events&(poller.Readable|woken) != 0 && at >= Fresh && !c.isHijacked() {
		l.table.Touch(c.slot, queue, now)
	}
}

// post is notify for events that come from outside the poller.
func (c *Conn) post(events poller.Events) {
	c.loop.scheduleTick()
	now := clock.Now()
	c.loop.mu.Lock()
	c.loop.notify(c, events, Ready, now)
	c.loop.unlock()
}

// Wake gives the connection a turn, or another if it is having one.
func (c *Conn) Wake() { c.post(woken) }

// A Phase is a stage of a connection's life that [Config.Observe] is told of.
type Phase uint8

// The phases.
const (
	PhaseNew Phase = iota
	PhaseActive
	PhaseIdle
	PhaseHijacked
	PhaseClosed
)

// Report tells the observer of a phase, unless the connection is closed or hijacked.
func (c *Conn) Report(phase Phase) {
	if c.loop.reactor.config.Observe == nil {
		return
	}
	if end := c.ending(); end.stage != closed && end.why != stats.Hijacked {
		c.observe(phase)
	}
}

func (c *Conn) observe(phase Phase) {
	if config := &c.loop.reactor.config; config.Observe != nil && !c.flags.has(anonymous|overIPQuota) {
		config.Log.Contain(c, func() { config.Observe(c.User(), phase) })
	}
}
