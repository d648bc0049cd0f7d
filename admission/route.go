package admission

import (
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
)

// route counts one route's requests, in places.
type route struct {
	governor *governor // immutable

	limit     atomic.Int64 // 0 is none
	suspect   atomic.Bool
	brisk     atomic.Bool  // its requests are quick, and so many that only some need read the clock
	horizon   atomic.Int64 // the age at which a request is written off
	refusedAt atomic.Int64 // when it last met its limit
	served    atomic.Int64 // replies below 400, up to maxServed; a name from Config.Route counts as one
	history   history

	admitted, ended atomic.Int64
	finished        atomic.Int64 // those that took a tick or more and did not give up
	writtenOff      atomic.Int64 // or requests that hang for good would keep a mended route shut

	// Under table.mu.
	name                     [maxName]byte
	arrivals, ends, finishes series
	usedAt, endedAt, calmAt  time.Duration // when it last had a request, ended one or held none, and was not suspect
	usual, pause             time.Duration // its mean latency, and the silence with which it became suspect
	untried                  bool          // no witness had returned when it was last examined
	surplus                  float64       // its part of governor.surplus
}

func (r *route) inFlight() int64 { return -r.ended.Load() + r.admitted.Load() }
func (r *route) running() int64  { return max(r.inFlight()-r.writtenOff.Load(), 0) }

func (r *route) leave(t *Ticket, took time.Duration, status int) {
	g := r.governor
	r.ended.Add(t.weight)
	if took > 0 && status < fasthttp.StatusBadRequest && r.served.Load() < maxServed {
		r.served.Add(1)
	}
	if extend(&r.horizon, 2*took, 0); took > g.horizon && r.writtenOff.Load() > 0 {
		r.writtenOff.Add(-t.weight) // it was only slow
	}
	if took >= g.tick {
		if status >= fasthttp.StatusInternalServerError {
			return // it may have given up while its dependency works on, so its time says nothing
		}
		if r.finished.Add(t.weight); r.limit.Load() != 0 {
			g.limiter.work.Add(t.weight * took.Microseconds())
		}
	}
	// A history explains places, so it takes the time for which one was held.
	if t.witness != nil && (r.limit.Load() == 0 || t.witness.Load() == pending) {
		t.witness.Store(int64(max(g.gate.now()-t.admittedAt, 1)))
	}
}

// update brings the series up to a tick, and writes off the places that recent arrivals cannot hold.
func (r *route) update(now time.Duration, tick int64) {
	g, inFlight := r.governor, r.inFlight()
	horizon := max(g.horizon, time.Duration(r.horizon.Load())-time.Duration(tick-r.arrivals.latest)*g.tick/8)
	r.horizon.Store(int64(horizon))
	if r.arrivals.extend(tick, r.admitted.Load()) {
		r.usedAt = now
	}
	if r.ends.extend(tick, r.ended.Load()) || inFlight == 0 {
		r.endedAt = now
	}
	r.finishes.extend(tick, r.finished.Load())
	r.writtenOff.Store(min(max(0, r.writtenOff.Load(), inFlight-int64(r.arrivals.growth(horizon, g.tick))), inFlight))
}

// stragglersExplain reports whether requests of a rare and very slow kind could be all that is amiss. No history
// of this size can rule out one in a dozen. It can rule out that a quarter of the replies just due are missing.
func (r *route) stragglersExplain(excess float64, now time.Duration) bool {
	span, lately, tick := r.governor.horizon, max(now-r.calmAt, r.usual/4), r.governor.tick
	gained := min(excess, r.arrivals.growth(span, tick)-r.ends.growth(span, tick))
	due := r.arrivals.growth(lately+r.usual, tick) - r.arrivals.growth(r.usual, tick)
	// A quicker route can afford to wait for more evidence.
	missing := r.usual > r.governor.target/8 && due-r.ends.growth(lately, tick) >= max(due/4, minQueue/2*r.history.unit())
	return gained < r.finishes.growth(span, tick)/12 && !missing
}

// slowed reports whether a suspect route may only have become slower. A queue goes on answering, but a route whose
// latency leaps falls silent for as long as the leap, and then holds no more than arrives in its new latency.
// If that stays so for as long again, its history is out of date.
func (r *route) slowed(now time.Duration) bool {
	g, silence := r.governor, now-r.endedAt
	missed := r.ends.growth(silence+g.target, g.tick) * float64(silence) / float64(g.target)
	if r.endedAt <= r.calmAt+r.usual && silence > r.usual+g.tick && missed >= minQueue {
		r.pause = silence
		return silence < hungAfter*g.target
	}
	keepsUp := r.pause != 0 && r.finishes.growth(r.pause, g.tick) > 0 && float64(r.running()) <= r.arrivals.growth(r.usual+r.pause*4/3, g.tick)
	if keepsUp && now-r.calmAt > 2*r.pause {
		r.history.forget()
	}
	return keepsUp
}

const seriesTicks = 1024

// series remembers a counter's value at each of the latest ticks.
type series struct {
	values [seriesTicks]uint32 // only differences matter, so they may wrap
	latest int64
}

// extend records a value for every tick up to this one, and reports whether it is a new one.
func (s *series) extend(tick, value int64) bool {
	changed := s.values[s.latest%seriesTicks] != uint32(value)
	for s.latest = max(s.latest, tick-seriesTicks); s.latest < tick; s.latest++ {
		s.values[(s.latest+1)%seriesTicks] = uint32(value)
	}
	return changed
}

// growth returns the counter's rise in the latest d, rounded up to ticks. It extrapolates beyond its memory.
func (s *series) growth(d, tick time.Duration) float64 {
	ticks := int64((d-1)/tick) + 1
	known := min(ticks, seriesTicks-1)
	return float64(s.values[s.latest%seriesTicks]-s.values[(s.latest+seriesTicks-known)%seriesTicks]) * float64(ticks) / float64(known)
}
