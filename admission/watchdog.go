package admission

import (
	"sync/atomic"
	"time"
)

const (
	// minStuck keeps a few long requests on a quiet server from passing for a
	// stall: that many must be in flight, and that many more must arrive.
	minStuck = 8

	// slowMemory is how long one slow reply excuses the next.
	slowMemory = time.Minute
)

// watchdog notices when requests go on arriving and none returns.
//
// It then refuses all but one request per target, the scout. Without scouts,
// requests that hang for good would keep the gate shut after the fault was
// mended. Any return ends the stall.
type watchdog struct {
	target time.Duration
	now    clock

	unanswered atomic.Int64 // arrivals since a handler last returned
	stallAt    atomic.Int64 // when silence becomes a stall; 0 until minStuck are unanswered
	scoutAt    atomic.Int64 // when the next scout may go

	// Racing updates may pair one reply's time with another's expiry, which is harmless.
	slowest      atomic.Int64 // the longest recent handler time beyond the target
	slowestUntil atomic.Int64
}

type flow uint8

const (
	flowing  flow = iota // handlers return
	stalled              // they do not: refuse this request
	scouting             // they do not: admit this request to see if that is still so
)

// check counts an arrival and says what to do with it.
func (w *watchdog) check() flow {
	stallAt := w.stallAt.Load()
	if stallAt == 0 {
		if w.unanswered.Add(1) >= minStuck {
			now := w.now()
			w.stallAt.Store(int64(now + w.patience(now)))
		}
		return flowing
	}
	now := int64(w.now())
	if now < stallAt {
		return flowing
	}
	if at := w.scoutAt.Load(); now >= at && w.scoutAt.CompareAndSwap(at, now+int64(w.target)) {
		return scouting
	}
	return stalled
}

// patience is how long a silence may last. Until one returns, a slow handler
// looks just like one that hangs, so this errs on the long side.
func (w *watchdog) patience(now time.Duration) time.Duration {
	patience := max(4*w.target, time.Second)
	if int64(now) < w.slowestUntil.Load() {
		patience = max(patience, 2*time.Duration(w.slowest.Load()))
	}
	return patience
}

// progress ends the silence.
func (w *watchdog) progress(handlerTime time.Duration) {
	if w.unanswered.Load() != 0 {
		w.unanswered.Store(0)
	}
	if w.stallAt.Load() != 0 {
		w.stallAt.Store(0)
	}
	if handlerTime <= w.target {
		return
	}
	if now := w.now(); int64(handlerTime) >= w.slowest.Load() || int64(now) >= w.slowestUntil.Load() {
		w.slowest.Store(int64(handlerTime))
		w.slowestUntil.Store(int64(now + slowMemory))
	}
}
