package admission

import (
	"math"
	"time"
)

const (
	// minLimit lets one request wait while another runs. Only a probe goes lower.
	minLimit = 2

	// tolerance is the latency allowed to a handler that is too slow for the
	// target, as a multiple of its own. The excess is the queue that keeps
	// the bottleneck busy.
	tolerance = 1.5

	// probeEvery rounds, such a handler's own latency is measured again. A
	// probe loses a quarter of the throughput for two rounds: 3% overall.
	probeEvery = 16

	// calmRounds without a refusal lift the limit if the queue has gone, and
	// ten times as many lift it anyway.
	calmRounds = 3
)

// episode steers the limit from the finding of a queue to the end of the overload.
//
// Each round measures the handlers that return in it and scales the limit by
// goal/latency. This is the gradient rule: by Little's law it gives the
// concurrency at which the bottleneck's latency equals the goal.
//
// Alone, that rule would starve a handler that cannot meet the goal at any
// concurrency. So the goal is never below a multiple of the handler's own
// latency, which a probe measures: a round at half the load.
type episode struct {
	target  float64 // in seconds, like every latency here
	own     float64 // the handlers' latency with no queue
	suspect tally   // the evidence for the queue, until a limit is seen to shorten it

	round round

	unprobed int // rounds since the last probe
	missed   int // rounds in a row over the goal
	calm     int // rounds in a row within the goal, with no refusal
}

type round struct {
	started     time.Duration
	inFlight    float64 // at the start
	slow, quick tally
	freed       float64 // the places that slow requests gave back
	probeFrom   tally   // the round before, if this one is a probe
}

// begin starts an episode afresh and returns its first limit.
func (e *episode) begin(target time.Duration, q queue, s sample) float64 {
	*e = episode{
		target:   target.Seconds(),
		own:      q.own,
		suspect:  q.loaded,
		round:    round{started: s.at, inFlight: s.inFlight},
		unprobed: probeEvery,
	}
	// It may only be a burst, so it gets the whole target until it overflows.
	return max(q.loaded.throughput()*e.goal(false), minLimit)
}

// goal is the mean latency to aim for. Under overload it is half the target,
// which leaves the other half for the spread around the mean.
func (e *episode) goal(overloaded bool) float64 {
	goal := max(e.target/2, tolerance*e.own)
	if overloaded {
		return goal
	}
	return 2 * goal
}

// lenient reports whether the handlers' own latency has raised the goal.
func (e *episode) lenient() bool {
	return tolerance*e.own > e.target/2
}

// add measures a sample and reports whether the round is over.
func (e *episode) add(s sample) bool {
	r := &e.round
	length := e.goal(true)
	// A probe lets one latency pass, as the first to return are the quickest,
	// not the typical. The bound is for a latency that included an outage.
	age := (s.at - r.started).Seconds() - min(r.probeFrom.latency, 8*length)
	switch {
	case r.probeFrom.count > 0 && (age < 0 || !s.current):
		return false
	case s.quick:
		r.quick = r.quick.plus(s.tally)
	default:
		r.slow = r.slow.plus(s.tally)
		r.freed += s.weight
	}
	return age >= length && r.slow.count >= enoughSamples ||
		age >= 4*length && (r.slow.count >= fewSamples || s.quick)
}

// nextLimit ends the round with sample s, and returns the limit for the next,
// or 0 to end the episode. overloaded says whether the limit was reached.
func (e *episode) nextLimit(limit float64, overloaded bool, s sample) float64 {
	r := e.round
	e.round = round{started: s.at, inFlight: s.inFlight}
	got := r.slow
	if got.count < fewSamples {
		got = got.plus(r.quick)
	}
	if r.probeFrom.count > 0 {
		return e.endProbe(r.probeFrom, got)
	}

	counted := r.freed / (s.at - r.started).Seconds() // places per second
	if e.suspect.count > 0 && r.slow.count >= spanSamples && counted > 1.6*e.suspect.throughput() {
		return 0 // the supposed capacity has been far exceeded
	}

	e.own = min(e.own, 1.25*got.latency) // the margin is for a lucky round
	goal := e.goal(overloaded)
	// Unsettled, the samples reflect a backlog from before this limit.
	settled := max(got.load, r.inFlight) <= 1.25*limit+1
	// At the least limit, waiting for one other request cannot be helped.
	over := got.latency > 1.05*goal && (limit > minLimit || got.latency > 1.1*minLimit*e.own)
	if settled && overloaded && !over {
		e.suspect = tally{}
	}
	e.unprobed++
	e.missed = streak(e.missed, settled && over)
	e.calm = streak(e.calm, !overloaded && !over)

	switch {
	case e.calm >= calmRounds && got.latency <= max(tolerance*e.own, e.target/8), e.calm >= 10*calmRounds:
		return 0
	case e.missed >= 3, e.missed > 0 && e.suspect.count > 0,
		settled && overloaded && (e.lenient() || limit <= minLimit) && e.unprobed >= probeEvery:
		return e.startProbe(got)
	}

	throughput := got.throughput()
	if s.inFlight > 1.25*r.inFlight+minLimit && counted > 0 {
		// While a backlog builds, the requests that return flatter it. Count them instead.
		throughput = min(throughput, counted)
	}
	if got.latency > goal {
		return max(throughput*goal, limit/2, minLimit)
	}
	// Light traffic says nothing about capacity, so it never lowers the limit.
	return max(limit, min(throughput*goal, 2*got.load))
}

func (e *episode) startProbe(from tally) float64 {
	e.round.probeFrom, e.unprobed, e.missed = from, 0, 0
	return max(math.Floor(from.load/2), 1)
}

func (e *episode) endProbe(before, got tally) float64 {
	if e.suspect.count > 0 && got.latency > 0.9*before.latency {
		return 0 // half the load is no quicker, so there never was a queue
	}
	e.suspect, e.own = tally{}, got.latency
	if e.lenient() && got.latency < 0.58*before.latency && got.load >= minLimit {
		return e.startProbe(got) // all that went was queue, so there may be more
	}
	return max(min(before.throughput()*e.goal(true), 2*before.load), minLimit)
}

// streak returns the new length of a run of rounds.
func streak(length int, continues bool) int {
	if continues {
		return length + 1
	}
	return 0
}
