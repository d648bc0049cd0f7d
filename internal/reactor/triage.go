package reactor

import (
	"time"

	"github.com/fastserve/fastserve/internal/clock"
)

// Nothing is known of a request until it has been read. So while a loop is congested
// it reads the ready connections first, and one whose request is not urgent is
// Postponed: it waits again, and keeps the instant at which it first became ready.

const (
	// CongestedAfter is the wait that makes a queue worth reordering. It is Go's time
	// slice, for which any goroutine may have to wait on a busy processor.
	CongestedAfter = 10 * time.Millisecond

	// A postponement costs a few microseconds and keeps a request in memory. A queue that
	// is long only because it has many quick turns in it is left in order.
	quickTurn = 50 * time.Microsecond

	// maxLead is how much more time than the postponed connections the ready ones may
	// have had. Beyond that they get half, so urgent requests cannot starve the rest.
	maxLead = CongestedAfter
)

// triage is a loop's state during congestion.
type triage struct {
	congested bool
	from      State         // the queue that the latest turn was taken from
	pickedAt  time.Duration // and when
	lead      time.Duration // of the ready connections' turns over the postponed ones'
	polledAt  time.Duration
}

// longestWaiting returns the queue whose head has waited longest, and since when.
func (l *loop) longestWaiting() (queue State, since time.Duration) {
	queue, since = Ready, clock.Never
	if slot := l.table.Oldest(Ready); slot != nil {
		since = slot.Since()
	}
	if slot := l.table.Oldest(Postponed); slot != nil && slot.Since() <= since {
		queue, since = Postponed, slot.Since()
	}
	return queue, since
}

// watchQueue is the tick's part, so a loop that keeps up spends nothing on triage.
func (l *loop) watchQueue() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.checkCongestion(clock.Now()); l.queued() > 0 {
		l.scheduleTick()
	}
}

// checkCongestion is called under l.mu.
func (l *loop) checkCongestion(now time.Duration) {
	_, since := l.longestWaiting()
	if waited := now - since; waited < CongestedAfter || waited < time.Duration(l.queued())*quickTurn {
		l.triage.congested = false
	} else if !l.triage.congested {
		l.triage = triage{congested: true, pickedAt: now}
	}
}

// chooseQueue returns the queue to take the next turn from, when none is Resumed.
func (l *loop) chooseQueue() State {
	t, now := &l.triage, clock.Now()
	if l.checkCongestion(now); !t.congested {
		queue, _ := l.longestWaiting()
		return queue
	}
	if took := now - t.pickedAt; t.from == Ready {
		t.lead += took
	} else {
		t.lead = max(t.lead-took, 0)
	}
	t.from, t.pickedAt = Postponed, now
	if l.table.Len(Postponed) == 0 {
		t.from, t.lead = Ready, min(t.lead, maxLead) // it is ahead of no one
	} else if l.table.Len(Ready) > 0 && t.lead < maxLead {
		t.from = Ready
	}
	return t.from
}

// stepAside looks for new input, once in each TurnLength, and reports whether the runner
// is to leave the queue to the spare. It is called between the turns of a congested loop,
// and after a turn that yielded: a queue inside one connection never looks like congestion.
//
// Resting lets the goroutines that accept and shake hands run. It also undoes the spare
// that each preemption of a handler starts. They would otherwise all stay at work, and
// any goroutine would wait a time slice for each. l.mu is released meanwhile.
func (r *Runner) stepAside() bool {
	l, now := r.loop, clock.Now()
	if now-l.triage.polledAt < TurnLength {
		return false
	}
	l.triage.polledAt = now
	l.mu.Unlock()
	l.pollNow()
	l.mu.Lock()
	return l.waking && r.turns > 0
}
