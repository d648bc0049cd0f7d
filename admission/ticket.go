package admission

import (
	"fmt"
	"time"
)

// Verdict is a gate's decision on one request.
type Verdict uint8

// The first two verdicts let the request run, and the last two refuse it.
const (
	Admitted  Verdict = iota // there is room
	Exempt                   // the path is exempt, so the request takes no place
	OverLimit                // too many requests are in flight
	TooLate                  // the request waited too long to meet TargetLatency
)

// Refused reports whether the request must get the overload reply.
func (v Verdict) Refused() bool { return v >= OverLimit }

// String returns "admitted", "exempt", "over_limit" or "too_late".
func (v Verdict) String() string {
	switch v {
	case Admitted:
		return "admitted"
	case Exempt:
		return "exempt"
	case OverLimit:
		return "over_limit"
	case TooLate:
		return "too_late"
	}
	return fmt.Sprintf("Verdict(%d)", uint8(v))
}

// Ticket is an admitted request's place. The zero Ticket holds nothing.
//
// A Ticket may be moved, but only one copy of it may be released, and by one
// goroutine at a time.
type Ticket struct {
	gate     *Gate     // nil once released
	governor *governor // the one in force at admission, if any
	weight   int64
	entry    entry
}

// Release gives the place back. Further calls do nothing.
//
// handlerTime is how long the handler ran, from which the gate learns the
// server's capacity. Pass 0 if it never ran.
func (t *Ticket) Release(handlerTime time.Duration) {
	if t.gate != nil {
		t.release(handlerTime)
	}
}

func (t *Ticket) release(handlerTime time.Duration) {
	left := t.gate.inFlight.Add(-t.weight)
	t.gate = nil
	if t.governor != nil {
		t.governor.leave(t, handlerTime, left)
	}
}
