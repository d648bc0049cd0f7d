package reactor

import (
	"log/slog"
	"runtime"
	"slices"
	"time"

	"github.com/fastserve/fastserve/conntable"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/stats"
)

// selfPollTurns is about a millisecond of quick requests. After that many a runner
// stops fetching its own work, and lets the rest of the program be polled too.
const selfPollTurns = 256

// A role is why a runner was woken, and then what it is doing.
type role uint8

const (
	first role = iota // work has come
	spare             // the runner at work may block
	atWork
	rests
)

// A Runner is a goroutine that gives one ready connection after another its turn,
// so a batch of quick requests costs no goroutine switch.
type Runner struct {
	Turn

	loop          *loop
	wake          chan role // closed to end the runner
	role          role
	turns, polled int           // since it was woken, and when it last polled
	since         time.Duration // under loop.mu: when it began to rest
}

func (r *Runner) run(as role) {
	defer func() {
		if r.Conn != nil {
			r.rescue(slog.AnyValue(recover()))
		}
	}()
	for open := true; open; as, open = <-r.wake {
		r.role, r.turns, r.polled, r.now, r.yielded = as, 0, 0, 0, false
		if r.loop.reactor.config.Serve(r); r.role != rests { // it recovered from a panic
			return
		}
	}
}

// rescue ends the last turn of a runner whose goroutine user code has ended. Unless
// Serve saw to that turn on its way out, its connection is closed.
func (r *Runner) rescue(cause slog.Value) {
	if r.next == Running {
		r.loop.reactor.config.Log.Panicked(r.Conn, cause)
		r.Conn.CloseFor(stats.Error)
	}
	r.loop.mu.Lock()
	r.loop.settle(&r.Turn)
	r.loop.unlock()
}

// Next begins the next turn. It reports false if no connection is ready, and Serve
// must then return. A connection that has no owner is given standby, which may be nil.
func (r *Runner) Next(standby Owner) bool {
	for r.advance(standby) {
		if r.Conn.ending().stage != lingering {
			return true
		}
		next := r.linger()
		r.End(next, clock.Now(), false)
	}
	return false
}

// advance ends one turn and begins another under one lock.
func (r *Runner) advance(standby Owner) bool {
	l := r.loop
	l.mu.Lock()
	if r.role != atWork {
		if r.role == spare && l.queued() > 0 {
			l.giveWay()
		}
		l.waking, r.role = false, atWork
	}
	l.settle(&r.Turn)
	// After a batch of several there is likely another, and fetching it here saves
	// the trip through the runtime's poller. Blocked handlers depend on that trip.
	if l.queued() == 0 && r.turns > r.polled+1 && r.turns < selfPollTurns && l.stats.Running.Load() == 0 {
		r.polled = r.turns
		l.mu.Unlock()
		l.pollNow()
		l.mu.Lock()
	}
	var slot *conntable.Slot[*Conn]
	from := Resumed
	if busy := l.triage.congested || r.yielded; !busy || !r.stepAside() {
		slot, from = r.pick()
	}
	switch {
	case slot != nil:
		r.begin(slot, from, standby)
	case l.stopped:
		close(r.wake)
	default:
		if r.since = r.now; r.since == 0 {
			r.since = clock.Now()
		}
		l.resting = append(l.resting, r)
	}
	if slot == nil {
		r.role = rests
	}
	l.unlockAndWake(spare)
	return slot != nil
}

// pick takes a connection from the queues, and says from which.
func (r *Runner) pick() (*conntable.Slot[*Conn], State) {
	l, from := r.loop, Resumed
	if l.table.Len(Resumed) == 0 {
		r.turns++
		if from = Ready; l.triage.congested || l.table.Len(Postponed) > 0 {
			from = l.chooseQueue()
		}
	}
	return l.table.EvictOldest(from, clock.Never), from
}

func (r *Runner) begin(slot *conntable.Slot[*Conn], from State, standby Owner) {
	c := slot.Value
	if c.owner == nil && c.ending().stage != lingering {
		c.owner = standby
	}
	r.Turn = Turn{
		Conn: c, Owner: c.owner, Counters: slot.Counters, Queued: slot.Since(),
		From: from, Triage: r.loop.triage.congested && from == Ready,
		Readable: c.events&poller.Readable != 0, thorough: c.events&poller.Hangup != 0,
	}
	c.events &^= poller.Readable | woken
}

// settle carries out how a turn ended. The caller holds l.mu and calls l.unlock.
func (l *loop) settle(t *Turn) {
	if c := t.Conn; c != nil {
		if t.disown {
			c.owner = nil
		}
		if slot := l.table.Get(c.slot); slot != nil {
			slot.Requests = t.Requests
			l.park(c, t.next, t.now)
		} else if owner := c.owner; owner != nil { // closed during the turn
			c.owner = nil
			go owner.Release()
		}
	}
	if t.resumes != nil {
		l.notify(t.resumes, woken, Resumed, t.now)
	}
	t.Conn, t.Owner, t.resumes = nil, nil, nil
}

// giveWay lets the goroutines that are waiting for a processor run before a spare
// starts more work. A woken goroutine runs ahead of all others, so if the runner
// before it was preempted rather than blocked, a chain of spares would start every
// queued request and let none finish. Preemption takes ten times TurnLength, so once
// in each is enough. The caller holds l.mu, which is released meanwhile.
func (l *loop) giveWay() {
	if clock.Now()-l.gaveWay < TurnLength {
		return
	}
	l.mu.Unlock()
	runtime.Gosched()
	l.mu.Lock()
	l.gaveWay = clock.Now()
}

// expireRunners ends the runners that have rested since cutoff. The caller holds
// l.mu.
func (l *loop) expireRunners(cutoff time.Duration) {
	n := 0
	for ; n < len(l.resting) && l.resting[n].since <= cutoff; n++ {
		close(l.resting[n].wake)
	}
	l.resting = slices.Delete(l.resting, 0, n)
}
