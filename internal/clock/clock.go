// Package clock tells the time with one reading of the monotonic clock, where
// time.Now takes two. An instant is a duration since a fixed point in the past,
// and is never 0, which can therefore mean "none".
package clock

import (
	"math"
	"sync/atomic"
	"time"
)

// Never is later than every instant.
const Never = time.Duration(math.MaxInt64)

// bubbleStart is where the clock of package testing/synctest begins. Instants must be
// positive there too.
var bubbleStart = time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC)

var (
	origin = time.Now().Add(-time.Hour - max(0, time.Since(bubbleStart)))
	wall   atomic.Pointer[time.Time] // origin, by the wall clock as last set
)

func init() { wall.Store(&origin) }

// Now returns the present instant.
func Now() time.Duration { return time.Since(origin) }

// After returns the instant that is a timeout after t. A timeout of 0 is off.
func After(t, timeout time.Duration) time.Duration {
	if timeout <= 0 || timeout > Never-t {
		return Never
	}
	return t + timeout
}

// Time converts an instant to a time.Time.
func Time(t time.Duration) time.Time { return wall.Load().Add(t) }

// Deadline converts a net.Conn deadline to an instant, or to 0 if it is none.
func Deadline(t time.Time) time.Duration {
	if t.IsZero() {
		return 0
	}
	return max(1, t.Sub(*wall.Load()))
}

// Sync makes Time follow a step of the wall clock, or a suspend. Call it often.
func Sync() {
	// Less than this is the noise of a thread that was paused between the two
	// readings of time.Now, and following it would make past instants wobble.
	const step = 50 * time.Millisecond

	now := time.Now()
	set := now.Add(-now.Sub(origin))
	if set.Round(0).Sub(wall.Load().Round(0)).Abs() > step {
		wall.Store(new(set))
	}
}
