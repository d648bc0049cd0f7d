package admission

import (
	"runtime"
	"testing"
	"time"
)

func TestCrowdingFollowsAChangeOfGOMAXPROCS(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	gate, err := New(Config{TargetLatency: time.Second})
	if err != nil {
		t.Fatal(err)
	}
	// Eight slow handlers at once crowd one processor, and not four.
	crowded := func() (found bool) {
		for range crowdingSamples {
			s := sample{tally: tally{count: 1, latency: 1, load: 8}, weight: 1}
			_, found = gate.settings.Load().governor.limiter.crowding.add(s, true)
		}
		return found
	}
	if !crowded() {
		t.Error("one processor is not crowded")
	}
	if runtime.GOMAXPROCS(4); crowded() {
		t.Error("four processors are crowded")
	}
}
