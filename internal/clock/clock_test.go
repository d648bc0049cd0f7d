package clock

import (
	"testing"
	"time"
)

func TestAnInstantConvertsToTheTimeItWasRead(t *testing.T) {
	before := time.Now()
	now := Now()
	if got := Time(now); got.Before(before) || got.After(time.Now()) || Deadline(got) != now {
		t.Errorf("%v became %v, and then %v", now, got, Deadline(got))
	}
	if Deadline(time.Time{}) != 0 || Deadline(time.Unix(1, 0)) != 1 {
		t.Error("no deadline and a past deadline are confused")
	}
}

func TestATimeoutThatIsOffOrHugeNeverExpires(t *testing.T) {
	if After(5, 0) != Never || After(5, Never-1) != Never || After(5, 2) != 7 {
		t.Error(After(5, 0), After(5, Never-1), After(5, 2))
	}
}

func TestSyncFollowsAStepOfTheWallClock(t *testing.T) {
	wall.Store(new(origin.Add(-time.Hour)))
	Sync()
	if off := time.Since(Time(Now()).Round(0)); off.Abs() > time.Minute {
		t.Errorf("still %v off", off)
	}
}
