package admission

import (
	"math"
	"math/bits"
	"sync/atomic"
	"time"
)

const (
	enoughSamples = 16 // for a round, unless they take two targets to come
	probeEvery    = 16 // rounds; a probe can lose a quarter of the throughput for two
)

// limiter holds the overfull routes to what they can finish in time.
//
// By Little's law, routes that finish X requests a second answer in time T if
// they hold X*T of them. X is measured round by round. The routes share that
// limit, since they may share a bottleneck, and each gets at most twice its part
// of the finished work, so that one which hangs cannot take it all.
type limiter struct {
	target  time.Duration
	routes  *[maxRoutes]route
	set     atomic.Uint64 // one bit for each limited route
	limit   atomic.Int64  // 0 is none
	backlog atomic.Int64  // places taken under a higher limit, which must come back before a round is measured

	// Under table.mu.
	began    time.Duration
	own      time.Duration // the routes' latency with no queue; 0 until a probe finds it
	latency  time.Duration // in the last round
	rate     float64       // places a second, in the last round
	unprobed int           // rounds since a probe; 0 during one
	evidence tally         // the backlog that they were limited for, until a round meets the goal
}

// tally is a reading of a route's counters, or a sum of differences between readings.
type tally struct{ gone, finished, work int64 }

func (r *route) since(t tally) tally {
	return tally{r.admitted.Load() - r.running() - t.gone, r.finished.Load() - t.finished, r.work.Load() - t.work}
}

func (t tally) latency() time.Duration { return time.Duration(t.work/t.finished) * time.Microsecond }

// places returns what the finished work held, on average, over that time.
func (t tally) places(d time.Duration) float64 { return float64(t.work) / 1e6 / d.Seconds() }

// members yields the limited routes and their slots.
func (l *limiter) members(yield func(int, *route) bool) {
	for set := l.set.Load(); set != 0 && yield(bits.TrailingZeros64(set), &l.routes[bits.TrailingZeros64(set)]); {
		set &= set - 1
	}
}

// hasRoom reports whether a limited route may start a request. Some may go over the limit, and
// others are then refused in their stead. Weight plays no part, or a low limit would starve heavy requests.
func (l *limiter) hasRoom(r *route, a allowance) bool {
	var held, least int64
	if a.quarters > ordinary.quarters {
		// It need not wait for the backlog to drain, unless that is so long that the reply would be useless.
		least = min(l.backlog.Load(), 5*l.limit.Load())
	}
	stretch := func(limit *atomic.Int64) int64 { return max((limit.Load()*a.quarters+3)/4, least) }
	for _, m := range l.members {
		held += min(m.running(), stretch(&m.limit))
	}
	return held < stretch(&l.limit) && r.running() < stretch(&r.limit)
}

// goal is the mean latency to aim for. Half the target leaves room for the spread around it.
// Routes too slow for that get half as much again as their own, which keeps their bottleneck busy.
func (l *limiter) goal(own time.Duration) time.Duration { return max(l.target/2, own+own/2) }

// add limits a route that can use that many places.
func (l *limiter) add(slot int, places float64, now time.Duration) {
	if l.set.Or(1<<slot) == 0 {
		l.own, l.unprobed, l.evidence = 0, 1, tally{}
	}
	r := &l.routes[slot]
	r.share, r.accused = places, r.since(tally{})
	r.brisk.Store(false)
	r.refusedAt.Store(int64(now))
	l.beginRound(now, float64(l.limit.Load())+places)
	l.backlog.Add(l.limit.Load()) // those let in next may wait behind the work of handlers that gave up
}

// reconsider lifts a route's limit if it has refused nothing for a while, or if
// the alarm was false: the route has only paused, or its backlog took the usual time.
func (l *limiter) reconsider(slot int, usual, now time.Duration) {
	r := &l.routes[slot]
	falseAlarm := r.paused(usual, now)
	if t := r.since(r.accused); r.trial != 0 && t.finished >= r.trial {
		r.trial, falseAlarm = 0, usual == 0 || t.latency() <= usual+usual/4
	}
	if falseAlarm || now-time.Duration(r.refusedAt.Load()) > 8*l.goal(l.own) {
		l.lift(slot, now)
	}
}

func (l *limiter) lift(slot int, now time.Duration) {
	r := &l.routes[slot]
	r.calmAt, r.fittedAt = now, now
	if r.limit.Store(0); l.set.And(^(1 << slot)) == 1<<slot {
		l.limit.Store(0)
	}
}

// beginRound puts a limit in force, and shares it out.
func (l *limiter) beginRound(now time.Duration, limit float64) {
	limit = math.Ceil(min(max(limit, 1), 1<<50))
	shares, running := 1e-9, int64(0)
	for _, r := range l.members {
		shares, running = shares+r.share, running+r.running()
	}
	for _, r := range l.members {
		r.began = r.since(tally{})
		r.limit.Store(int64(min(2*limit*(r.share+1e-9)/shares+1, limit)))
	}
	if l.began = now; float64(running) <= 1.25*limit {
		running = 0
	}
	l.limit.Store(int64(limit))
	l.backlog.Store(running)
}

// steer ends the round if it is complete.
func (l *limiter) steer(now time.Duration) {
	all, unit, refused, hung := tally{}, 1.0, false, true
	for _, r := range l.members {
		t := r.since(r.began)
		all = tally{all.gone + t.gone, all.finished + t.finished, all.work + t.work}
		unit, refused = max(unit, r.history.unit()), refused || int64(l.began) <= r.refusedAt.Load()
		hung = hung && int64(now-r.endedAt) > r.horizon.Load()/2
	}
	limit, gone, age := float64(l.limit.Load()), float64(all.gone), now-l.began
	measured := age >= l.target/2 && gone >= limit && (gone >= enoughSamples*unit || age >= 2*l.target)
	switch {
	case limit == 0 || all.gone < l.backlog.Load():
	case l.backlog.Load() > 0:
		if l.own == 0 && l.unprobed == 1 {
			l.evidence = all
		}
		l.beginRound(now, limit)
		l.backlog.Store(0)
	case measured && l.refutes(all, max(limit, all.places(age))):
		for slot, r := range l.members {
			r.history.forget()
			l.lift(slot, now)
		}
	case measured:
		for _, r := range l.members {
			r.share += (r.since(r.began).places(age) - r.share) / 2
		}
		if hung {
			limit = unit
		} else if refused { // light traffic says nothing of capacity
			limit = l.nextLimit(limit, unit, all, age)
		}
		l.beginRound(now, limit)
	}
}

// refutes reports whether a round that held so many places shows the routes to be slower, and not queueing:
// a quarter as many requests took about as long as the backlog did.
func (l *limiter) refutes(round tally, places float64) bool {
	if round.finished == 0 || round.latency() <= l.goal(0) {
		l.evidence = tally{}
	}
	return float64(l.evidence.finished) >= 4*places && round.latency() > l.evidence.latency()*7/10
}

// nextLimit draws the conclusions from a round of that length. Little's law alone would starve routes
// that cannot meet the goal at any load, so a probe measures their own latency: a round at half the limit.
func (l *limiter) nextLimit(limit, unit float64, t tally, length time.Duration) float64 {
	if t.finished == 0 && limit*length.Seconds() < float64(t.gone)*l.target.Seconds()/4 {
		return 2 * limit // all were quick
	} else if t.finished == 0 {
		return limit / 2 // all were stuck
	}
	latency, rate := t.latency(), float64(t.finished)/length.Seconds()
	// If half the limit finishes as much, or takes half the time, there is a queue still.
	unqueued := l.unprobed == 0 && (limit <= unit || rate < 0.7*l.rate && latency > l.latency*3/5)
	if l.latency, l.rate, l.unprobed = latency, rate, l.unprobed+1; unqueued || latency < l.own {
		if (l.goal(latency) - l.goal(l.own)).Abs() > l.goal(l.own)/5 {
			l.unprobed = max(l.unprobed, probeEvery-2) // so large a change wants checking
		}
		l.own = latency
	}
	// A miss brings the probe nearer. Once their own latency is known, one request too many is just rounding.
	goal := l.goal(l.own)
	rounding := l.own != 0 && latency.Seconds()*(limit-unit) <= goal.Seconds()*limit
	if latency > goal+goal/10 && !rounding {
		l.unprobed += probeEvery / 2
	}
	if l.unprobed > probeEvery {
		l.unprobed = 0
		return math.Floor(limit / 2)
	}
	return min(max(rate*goal.Seconds(), 0.6*limit, 2*unit), 2*limit)
}
