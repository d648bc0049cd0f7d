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
	began          time.Duration
	own            time.Duration // the routes' latency with no queue; 0 until a probe finds it
	latency        time.Duration // in the last round
	rate           float64       // places a second, in the last round
	unprobed, easy int           // rounds since a probe (0 during one), and in a row well within the goal
}

// tally is a reading of a route's counters, or a sum of differences between readings.
type tally struct{ gone, finished, work int64 }

func (r *route) since(t tally) tally {
	return tally{r.admitted.Load() - r.running() - t.gone, r.finished.Load() - t.finished, r.work.Load() - t.work}
}

func (t tally) latency() time.Duration { return time.Duration(t.work/t.finished) * time.Microsecond }

// members yields the limited routes.
func (l *limiter) members(yield func(*route) bool) {
	for set := l.set.Load(); set != 0 && yield(&l.routes[bits.TrailingZeros64(set)]); {
		set &= set - 1
	}
}

// hasRoom reports whether a limited route may start a request. Some may go over the limit, and
// others are then refused in their stead. Weight plays no part, or a low limit would starve heavy requests.
func (l *limiter) hasRoom(r *route, a allowance) bool {
	var held, least int64
	if a == critical {
		least = l.backlog.Load() // it need not wait for that to drain
	}
	stretch := func(limit *atomic.Int64) int64 { return max((limit.Load()*a.quarters+3)/4, least) }
	for m := range l.members {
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
		l.own, l.unprobed, l.easy = 0, 1, 0
	}
	r := &l.routes[slot]
	r.share, r.accused = places, r.since(tally{})
	r.brisk.Store(false)
	r.refusedAt.Store(int64(now))
	l.beginRound(now, float64(l.limit.Load())+places)
	l.backlog.Add(l.limit.Load()) // those let in next may wait behind the work of handlers that gave up
}

// reconsider lifts a route's limit if it has refused nothing for a while, or its backlog took only the usual time.
func (l *limiter) reconsider(slot int, usual, now time.Duration) {
	r, cleared := &l.routes[slot], false
	if t := r.since(r.accused); r.trial != 0 && t.finished >= r.trial {
		r.trial, cleared = 0, t.latency() <= usual+usual/4
	}
	if !cleared && now-time.Duration(r.refusedAt.Load()) <= 8*l.goal(l.own) {
		return
	}
	if r.calmAt, r.fittedAt = now, now; !cleared && l.own > l.goal(usual) {
		r.history.forget() // it has become slower for good
	}
	if r.limit.Store(0); l.set.And(^(1 << slot)) == 1<<slot {
		l.limit.Store(0)
	}
}

// beginRound puts a limit in force, and shares it out.
func (l *limiter) beginRound(now time.Duration, limit float64) {
	limit = math.Ceil(min(max(limit, 1), 1<<50))
	shares, running := 1e-9, int64(0)
	for r := range l.members {
		shares, running = shares+r.share, running+r.running()
	}
	for r := range l.members {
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
	all, unit, refused := tally{}, 1.0, false
	for r := range l.members {
		t := r.since(r.began)
		all = tally{all.gone + t.gone, all.finished + t.finished, all.work + t.work}
		unit, refused = max(unit, r.history.unit()), refused || int64(l.began) <= r.refusedAt.Load()
	}
	limit, gone, age := float64(l.limit.Load()), float64(all.gone), now-l.began
	switch {
	case limit == 0 || all.gone < l.backlog.Load():
	case l.backlog.Load() > 0:
		l.beginRound(now, limit)
		l.backlog.Store(0)
	case age >= l.target/2 && gone >= limit && (gone >= enoughSamples*unit || age >= 2*l.target):
		for r := range l.members {
			r.share += (float64(r.since(r.began).work)/1e6/age.Seconds() - r.share) / 2
		}
		if refused { // light traffic says nothing of capacity
			limit = l.nextLimit(limit, unit, all, age)
		}
		l.beginRound(now, limit)
	}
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
	goal := l.goal(l.own)
	if l.easy++; rate*goal.Seconds() < 1.2*limit {
		l.easy = 0
	}
	// A miss brings the probe nearer. Once their own latency is known, one request too many is just rounding.
	if latency > goal+goal/10 && (l.own == 0 || latency.Seconds()*(limit-unit) > goal.Seconds()*limit) {
		l.unprobed += probeEvery / 2
	}
	if l.easy >= 3 {
		return 2 * limit
	} else if l.unprobed > probeEvery {
		l.unprobed = 0
		return math.Floor(limit / 2)
	}
	return min(max(rate*goal.Seconds(), 0.6*limit, 2*unit), 2*limit)
}
