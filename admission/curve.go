package admission

import (
	"math"
	"time"
)

const (
	// minQueue is the fewest places in flight that can be called a queue.
	minQueue = 8

	// levels, at two for each doubling, reach a load of 2^32.
	levels = 64

	// memory is about how many requests a level remembers.
	memory = 64

	// significance is the number of standard errors by which latency must have
	// risen. It is high because the test is repeated for every request.
	significance = 3.5
)

// curve is latency as a function of the load that each request met on entry.
//
// It detects a first-come, first-served or time-shared bottleneck, where twice
// the load means twice the latency. Handlers that are merely slow, however many
// and however mixed, give a flat curve. The slope shows as soon as the first
// requests to queue have returned, long before any is late, and it must: at ten
// times capacity, each moment's delay admits ten moments of backlog.
type curve [levels]level

// level holds the latest requests that entered at about the same load.
type level struct {
	tally
	updated time.Duration
}

func levelOf(load float64) int {
	return min(int(2*math.Log2(load)), levels-1)
}

// add records a sample. A level that has had none for maxAge starts afresh.
func (c *curve) add(s sample, maxAge time.Duration) {
	l := &c[levelOf(s.load)]
	if s.at-l.updated > maxAge {
		l.tally = tally{}
	}
	l.count = min(l.count, memory)
	l.tally, l.updated = l.plus(s.tally), s.at
}

// octave pools level i with the one below it.
func (c *curve) octave(i int) tally {
	var t tally
	for j := max(i-1, 0); j <= i; j++ {
		t = t.plus(c[j].tally)
	}
	return t
}

// queueAt reports whether the sample, and others that entered at about the
// same load, had to queue.
func (c *curve) queueAt(s sample) (queue, bool) {
	if s.inFlight < minQueue {
		return queue{}, false
	}
	i := levelOf(s.load)
	high, low := c.octave(i), c.octave(i-2)
	if s.latency <= low.latency {
		return queue{}, false // any slope is left over from an earlier overload
	}
	if high.count < fewSamples || !typical(high) || !typical(low) || !rises(low, high) || !apart(low, high) {
		return queue{}, false
	}
	// A few requests can line up by chance. Act on so few only if the load is running away.
	if min(low.count, high.count) < enoughSamples && s.inFlight < 2*high.load {
		return queue{}, false
	}
	// A leap out of all proportion is a slower route or a slower dependency,
	// unless the climb had already begun.
	if below := c.octave(i - 4); high.throughput() < low.throughput()/1.5 && (!rises(below, low) || !apart(below, low)) {
		return queue{}, false
	}
	for j := i - 4; rises(c.octave(j), low); j -= 2 {
		low = c.octave(j)
	}
	return queue{loaded: high, own: low.latency}, true
}

// refutes reports whether latency has turned out to be flat above the load at
// which a queue was suspected.
func (c *curve) refutes(suspect tally, load float64) bool {
	if suspect.count == 0 {
		return false
	}
	i := levelOf(load)
	high, low := c.octave(i), c.octave(i-2)
	// Requests much quicker than the suspects prove nothing: their fellows may still be waiting.
	return high.count >= 2*fewSamples && low.load >= suspect.load &&
		between(high.latency, suspect.latency/2, 1.15*low.latency)
}

// typical reports whether enough of an octave's requests have returned to speak
// for the rest. The load cannot climb through one without admitting about two
// thirds as many requests as its mean.
func typical(t tally) bool {
	return t.count >= min(max(t.load/3, 2), enoughSamples)
}

// rises reports whether latency grows at least as the square root of the load.
func rises(low, high tally) bool {
	return low.count > 0 && high.latency/low.latency >= math.Sqrt(high.load/low.load)
}

// apart reports whether nearly all of high were slower than nearly all of low.
// A queue delays everyone, which chance and a mix of routes do not.
func apart(low, high tally) bool {
	gap := high.latency - low.latency
	return gap > math.Sqrt(low.variance)+1.5*math.Sqrt(high.variance) &&
		gap > significance*math.Sqrt(max(low.variance, high.variance)*(1/low.count+1/high.count))
}
