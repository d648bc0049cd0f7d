package engine

import (
	"log/slog"
	"runtime"
	"slices"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/stats"
)

// selfPollTurns is about a millisecond of quick requests. After that many a runner
// stops fetching its own work, and lets the rest of the program be polled too.
const selfPollTurns = 256

// A role is why a runner was summoned.
type role uint8

const (
	first role = iota // work has come
	spare             // the runner at work may block
)

// A runner is a goroutine that gives one ready connection after another its turn,
// so a batch of quick requests costs no goroutine switch.
type runner struct {
	loop    *loop
	summons chan role     // closed to end the runner
	session *session      // of the turn in progress; runner only
	since   time.Duration // under loop.mu: when it began to rest
}

func (r *runner) run(as role) {
	defer func() {
		if r.session != nil { // user code panicked, or called runtime.Goexit
			r.rescue(slog.AnyValue(recover()))
		}
	}()
	for open := true; open; as, open = <-r.summons {
		r.work(as)
	}
}

// work gives turns until no connection is ready.
func (r *runner) work(as role) {
	l, turns, polled := r.loop, 0, 0
	l.mu.Lock()
	if as == spare && l.table.Len(ready) > 0 {
		l.giveWay()
	}
	l.summoned = false
	for r.take(nil); r.session != nil; {
		free := r.finish(r.session.serve())
		// After a batch of several there is likely another, and fetching it here saves
		// the trip through the runtime's poller. Blocked handlers depend on that trip.
		if turns++; l.table.Len(ready) == 0 && turns > polled+1 && turns < selfPollTurns && l.stats.Running.Load() == 0 {
			polled = turns
			l.mu.Unlock()
			l.pollNow()
			l.mu.Lock()
		}
		r.take(free)
	}
}

// giveWay lets the goroutines that are waiting for a processor run before a spare
// starts more work. A summoned goroutine runs ahead of all others, so if the runner
// before it was preempted rather than blocked, a chain of spares would start every
// queued request and let none finish. Preemption takes ten times turnLength, so once
// in each is enough. The caller holds l.mu, which is released meanwhile.
func (l *loop) giveWay() {
	if clock.Now()-l.gaveWay < turnLength {
		return
	}
	l.mu.Unlock()
	runtime.Gosched()
	l.mu.Lock()
	l.gaveWay = clock.Now()
}

// take begins the turn of the next ready connection, or rests the runner. It is
// called with l.mu held, and releases it. free is a session to use, or nil.
func (r *runner) take(free *session) {
	l := r.loop
	switch slot := l.table.EvictOldest(ready, clock.Never); {
	case slot != nil:
		c := slot.Value
		if c.session == nil {
			if free == nil {
				free = l.server.newSession()
			}
			c.session, free = free, nil
		}
		r.session = c.session
		r.session.turn = turn{
			conn: c, life: slot.Counters, queued: slot.Since(),
			hungUp: c.events&poller.Hangup != 0, dismissal: c.dismissal, closing: c.closing,
		}
		c.events &^= poller.Readable
		c.dismissal = stats.None
	case l.stopped:
		close(r.summons)
	default:
		if free != nil {
			r.since = free.now
		} else {
			r.since = clock.Now()
		}
		l.resting = append(l.resting, r)
	}
	l.unlockAndSummon(spare)
	if free != nil {
		free.trim()
		l.server.sessions.Put(free)
	}
}

// finish ends a turn, and returns its session if another connection may use it.
// It returns with l.mu held, so that the next turn starts under the same lock.
func (r *runner) finish(next state) (free *session) {
	l, s := r.loop, r.session
	c, midRequest := s.conn, next == receiving || next == ready
	if next == closed {
		s.detach()
		c.close(s.closing)
	}
	if !midRequest && next != hosting {
		s.clear()
	}
	r.session = nil

	l.mu.Lock()
	if next == hosting {
		return nil
	}
	slot := l.table.Get(c.slot)
	if slot != nil {
		slot.Requests = s.life.Requests
		l.park(c, next, s.now)
	}
	switch {
	case !midRequest:
		if c.session = nil; !s.ctx.Cancelled() {
			return s
		}
	case slot == nil: // closed during the turn
		c.session = nil
		go s.clear()
	}
	return nil
}

// rescue ends the turn of a runner that is unwinding. The goroutine ends with it.
func (r *runner) rescue(cause slog.Value) {
	c := r.session.conn
	defer func() {
		if s := r.session; s != nil { // and so did the user code that was called to clean up
			_ = recover()
			s.endHandling()
			s.releasePlace()
			s.releaseMemory()
			s.detach()
			c.close(stats.Error)
		}
	}()
	c.logPanic(cause)
	r.finish(r.session.crash())
	r.loop.unlock()
}

// expireRunners ends the runners that have rested since cutoff. The caller holds
// l.mu.
func (l *loop) expireRunners(cutoff time.Duration) {
	n := 0
	for ; n < len(l.resting) && l.resting[n].since <= cutoff; n++ {
		close(l.resting[n].summons)
	}
	l.resting = slices.Delete(l.resting, 0, n)
}
