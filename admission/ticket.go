package admission

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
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
	if v <= TooLate {
		return [...]string{"admitted", "exempt", "over_limit", "too_late"}[v]
	}
	return fmt.Sprintf("Verdict(%d)", uint8(v))
}

// Ticket is an admitted request's place. The zero Ticket holds nothing.
//
// A Ticket may be moved, but only one copy of it may be released, and by one
// goroutine at a time.
type Ticket struct {
	gate       *Gate // nil once released
	weight     int64
	route      *route        // nil without a TargetLatency
	witness    *atomic.Int64 // where its latency goes, if it is one
	admittedAt time.Duration // if it is a witness
}

// Release gives the place back. Further calls do nothing.
//
// handlerTime is how long the handler ran, from which the gate learns the
// server's capacity. Pass 0 if it never ran.
func (t *Ticket) Release(handlerTime time.Duration) { t.Finish(handlerTime, fasthttp.StatusOK) }

// Finish is [Ticket.Release] for a server that knows the reply's status. From
// it the gate tells a path that does not exist (4xx) from a route, and a
// handler that gave up (5xx) from one that got its work done.
func (t *Ticket) Finish(handlerTime time.Duration, status int) {
	if t.gate == nil {
		return
	}
	t.gate.inFlight.Add(-t.weight)
	if t.gate = nil; t.route != nil {
		t.route.leave(t, handlerTime, status)
	}
}
