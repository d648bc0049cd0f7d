package admission

import "time"

const (
	// timeSlice is how long Go lets a goroutine compute while others wait.
	timeSlice = 10 * time.Millisecond

	// crowdingSamples must agree. Each takes over half the target to come.
	crowdingSamples = 2
)

// crowding detects handlers that compute for longer than a time slice.
//
// They are preempted, so each one started slows all the others, and they are
// late however briefly they waited to start. Too few of them return for the
// other detectors to judge in time. The sign is a standing queue for the CPU
// while the only handlers to return are slow, and so few that each could have
// had a whole slice.
type crowding struct {
	processors func() int // asked each time, since Go follows a container's CPU limit
	run        tally      // the latest samples, all of which fit
}

// add records a sample and reports whether it completes the evidence of a
// queue. fits says that it was slow, that the CPU's queue stood while it ran,
// and that no quick handler has returned since the last sample.
func (c *crowding) add(s sample, fits bool) (queue, bool) {
	if !fits {
		c.run = tally{}
		return queue{}, false
	}
	// Those that entered first had the most company towards the end.
	s.load = max(s.load, s.inFlight+s.weight)
	requests, processors := s.load/s.weight, float64(c.processors())
	own := s.latency * processors / requests
	if requests <= 2*processors || own < timeSlice.Seconds() {
		c.run = tally{}
		return queue{}, false
	}
	c.run = c.run.plus(s.tally)
	return queue{loaded: c.run, own: own}, c.run.count >= crowdingSamples
}
