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
	served    atomic.Int64 // replies below 400, up to maxServed
	late      atomic.Int64 // the latest replies in a row that took over the target
	history   history

	admitted, ended atomic.Int64
	finished, work  atomic.Int64 // those that took a tick or more and did not give up, and their microseconds
	writtenOff      atomic.Int64 // or requests that hang for good would keep a mended route shut

	// Under table.mu.
	name                     [maxName]byte
	named                    bool // by Config.Route
	arrivals, ends, finishes series
	usedAt, calmAt, fittedAt time.Duration // when it last had a request, was not suspect, and was not overfull
	endedAt, pausedAt        time.Duration // when it last ended a request or held none, and was last paused
	pause                    time.Duration // how long that pause was; 0 once it has been judged
	calmRunning, surplus     float64       // what it held at calmAt, and holds beyond its bare forecast
	accused, began           tally         // when it was limited, and when the limiter's round began
	share                    float64       // the places that its finished work has lately taken
	trial                    int64         // the places whose return will show a new limit to be a false alarm, or not
}

func (r *route) inFlight() int64 { return -r.ended.Load() + r.admitted.Load() }
func (r *route) running() int64  { return max(r.inFlight()-r.writtenOff.Load(), 0) }

func (r *route) enter(t *Ticket) {
	t.route, t.witness = r, r.history.enlist(t.weight, r.admitted.Add(t.weight)-t.weight-r.ended.Load(), r.governor.uneasy.Load())
	if t.witness != nil {
		t.admittedAt = r.governor.gate.now()
	}
}

func (r *route) leave(t *Ticket, took time.Duration, status int) {
	g := r.governor
	r.ended.Add(t.weight)
	if took > 0 && status < fasthttp.StatusBadRequest && r.served.Load() < maxServed {
		r.served.Add(1)
	}
	if took > g.target {
		r.late.Add(1)
		if extend(&r.horizon, 2*took, 0); took > 2*g.patience && r.writtenOff.Load() > 0 {
			r.writtenOff.Add(-t.weight) // it was only slow
		}
	} else if r.late.Load() != 0 {
		r.late.Store(0)
	}
	if took >= g.tick {
		if status >= fasthttp.StatusInternalServerError {
			return // it may have given up while its dependency works on, so its time says nothing
		}
		r.finished.Add(t.weight)
		r.work.Add(t.weight * took.Microseconds())
	}
	// A history explains places, so it takes the time for which one was held.
	if t.witness != nil && (r.limit.Load() == 0 || t.witness.Load() == pending) {
		t.witness.Store(int64(max(g.gate.now()-t.admittedAt, 1)))
	}
}

// update brings the series up to a tick, and writes off the places that recent arrivals cannot hold.
func (r *route) update(now time.Duration, tick int64) {
	g, inFlight := r.governor, r.inFlight()
	horizon := max(2*g.patience, time.Duration(r.horizon.Load())-time.Duration(tick-r.arrivals.latest)*g.tick/8)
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
// of this size can rule out one in a dozen. It can rule out that half of the replies just due are missing.
func (r *route) stragglersExplain(running float64, f forecast, now time.Duration) bool {
	span, lately, tick := 2*r.governor.patience, max(now-r.calmAt, f.usual/4), r.governor.tick
	gained := min(running-f.likely, r.arrivals.growth(span, tick)-r.ends.growth(span, tick))
	due := r.arrivals.growth(lately+f.usual, tick) - r.arrivals.growth(f.usual, tick)
	// A quicker route can afford to wait for more evidence.
	missing := f.usual > r.governor.target/8 && due-r.ends.growth(lately, tick) >= max(due/2, minQueue*3/4*r.history.unit())
	return gained < r.finishes.growth(span, tick)/12 && !missing
}

// paused reports whether the route fell silent as it became suspect, for longer than chance explains, but is not yet hung.
func (r *route) paused(usual, now time.Duration) bool {
	g, silence := r.governor, now-r.endedAt
	missed := r.ends.growth(silence+g.target, g.tick) * float64(silence) / float64(g.target)
	return r.endedAt <= r.calmAt+usual && silence > usual+g.tick && missed >= minQueue && silence < hungAfter*g.target
}

// awaited reports whether it is too soon to judge a suspect route. A queue goes on answering, so a
// route that pauses has hung or become slower. Once it finishes work again it gets as long again.
// If by then it holds little more than arrived in one such pause, nothing queues and its history is out of date.
func (r *route) awaited(usual, now time.Duration) bool {
	if r.paused(usual, now) {
		r.pause, r.pausedAt = now-r.endedAt, now
		return true
	}
	tick := r.governor.tick
	if resumed := now - r.pausedAt; r.pause == 0 || resumed < r.pause {
		return r.pause != 0 && r.finishes.growth(resumed, tick) > 0
	}
	keepsUp := r.finishes.growth(r.pause, tick) >= enoughSamples && float64(r.running()) <= r.arrivals.growth(usual+r.pause*4/3, tick)
	if r.pause = 0; keepsUp {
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

// rate is growth for each second.
func (s *series) rate(d, tick time.Duration) float64 {
	return s.growth(d, tick) / (d + tick - 1).Truncate(tick).Seconds()
}
