package admission

import "time"

// clock returns monotonic time since some fixed moment.
type clock func() time.Duration

// governor holds a gate to its TargetLatency. Overload shows in three ways,
// and each has a part of its own:
//
//   - requests wait for a CPU before their handlers start: the shedder;
//   - handlers wait for one another, at a dependency or in Go's scheduler: the limiter;
//   - handlers do not return, and so report nothing: the watchdog.
//
// While requests are quick and few at a time, no part reads the clock or
// writes to memory.
type governor struct {
	target   time.Duration
	shedder  shedder
	limiter  limiter
	watchdog watchdog
}

func newGovernor(target time.Duration, processors func() int, now clock) *governor {
	// No wait is a year long, and multiples of a longer target could overflow.
	bounded := min(target, 365*24*time.Hour)
	g := &governor{
		target:   target,
		shedder:  shedder{target: bounded, now: now},
		limiter:  limiter{target: bounded, now: now, crowding: crowding{processors: processors}},
		watchdog: watchdog{target: bounded, now: now},
	}
	g.limiter.shedder = &g.shedder
	return g
}

// entry records the conditions in which a request was admitted.
type entry struct {
	load  float32 // places taken, its own included
	round uint32  // the limiter's round
}

// hasRoom reports whether one more request may start while inFlight places are
// taken. Its weight plays no part, or a low limit would starve heavy requests.
func (g *governor) hasRoom(inFlight int64) bool {
	room := g.limiter.hasRoom(inFlight)
	if room && inFlight < minStuck {
		return true
	}
	switch g.watchdog.check() {
	case stalled:
		return false
	case scouting:
		return true
	default:
		return room
	}
}

// enter returns the entry of a request that brought the places taken to
// inFlight. g may be nil.
func (g *governor) enter(inFlight int64) entry {
	if g == nil {
		return entry{}
	}
	return entry{load: float32(inFlight), round: g.limiter.round.Load()}
}

// leave learns from a request that has ended and left inFlight places taken.
func (g *governor) leave(t *Ticket, handlerTime time.Duration, inFlight int64) {
	if handlerTime > 0 || inFlight == 0 {
		g.watchdog.progress(handlerTime)
	}
	if handlerTime > 0 {
		g.limiter.observe(t, handlerTime, inFlight)
	}
}
