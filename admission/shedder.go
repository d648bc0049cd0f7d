package admission

import (
	"sync/atomic"
	"time"
)

// shedder refuses requests by how long they waited for their handler to start.
//
// Like CoDel (RFC 8289) it tells a burst from a standing queue. A burst may use
// most of the target. A queue that outgrows that is not going to drain, and
// adds delay but no throughput, so it is then kept short for as long as it
// goes on overflowing. That keeps health checks prompt: they are exempt from
// refusal, but not from the queue.
type shedder struct {
	target time.Duration
	now    clock

	standingUntil atomic.Int64 // a time on the clock
}

func (s *shedder) tooLate(waited time.Duration) bool {
	standingWait := s.target / 5
	if waited <= standingWait {
		return false
	}
	burstWait := s.target - s.target/4 // the last quarter is the handler's
	now := s.now()
	if waited <= burstWait && !s.standingSince(now) {
		return false
	}
	// An overloaded queue refills within one standingWait of being cut back.
	s.standingUntil.Store(int64(now + 2*standingWait))
	return true
}

// standingSince reports whether the queue has been standing at any time from t on.
func (s *shedder) standingSince(t time.Duration) bool {
	return int64(t) < s.standingUntil.Load()
}
