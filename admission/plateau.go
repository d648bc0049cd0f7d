package admission

import "time"

// spanSamples measure a throughput well enough to tell flat from doubled.
const spanSamples = 48

// plateau detects the bottlenecks that the curve misses: one that only some
// requests meet, and one that serves its waiters in no order, as the pool of
// database/sql does. The load on entry then says little about a request's
// latency. What shows instead is a backlog that doubles at a steady pace, and
// latency that grows with it, while throughput stays where it was.
//
// A rush of slow requests builds a backlog too, but as they begin to return
// throughput rises and the backlog's growth slows.
type plateau struct {
	floor   float64       // the places in flight when this span began
	started time.Duration // when it began
	ended   tally         // the requests that have ended in it
	freed   float64       // the places they gave back
	last    span          // the span before; zero unless it ended by doubling
}

// span is the time in which the backlog doubled.
type span struct {
	latency    float64 // the mean, in seconds
	throughput float64 // places per second
	growth     float64 // of the backlog, in places per second
}

// add records a sample and reports whether it completes the evidence of a queue.
func (p *plateau) add(s sample) (queue, bool) {
	inFlight, now := s.inFlight, s.at
	if p.floor < minQueue || inFlight < p.floor*0.75 {
		*p = plateau{floor: inFlight, started: now}
		return queue{}, false
	}
	p.ended = p.ended.plus(s.tally)
	p.freed += s.weight
	if inFlight < 2*p.floor || p.ended.count < spanSamples || now == p.started {
		return queue{}, false
	}

	seconds := (now - p.started).Seconds()
	last, this := p.last, span{p.ended.latency, p.freed / seconds, (inFlight - p.floor) / seconds}
	*p = plateau{floor: inFlight, started: now, last: this}

	found := between(this.throughput/last.throughput, 0.7, 1.25) &&
		between(this.latency/last.latency, 1.4, 4) &&
		this.growth > 0.7*last.growth
	return queue{loaded: tally{count: 1, load: inFlight, latency: inFlight / this.throughput}, own: last.latency}, found
}

func between(x, low, high float64) bool {
	return low <= x && x <= high
}
