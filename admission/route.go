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
		if extend(&r.horizon, 2*took, 0); took > 2*g.patience {
			r.writtenOff.Store(0) // they may only be slow, as this one was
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
	r.ends.extend(tick, r.ended.Load())
	r.finishes.extend(tick, r.finished.Load())
	r.writtenOff.Store(min(max(r.writtenOff.Load(), inFlight-int64(r.arrivals.growth(horizon, g.tick))), inFlight))
}

const seriesTicks = 512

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
