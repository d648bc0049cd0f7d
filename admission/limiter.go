package admission

import (
	"math"
	"sync/atomic"
	"time"
)

const (
	enoughSamples = 16 // for a round, unless they take two targets to come
	probeEvery    = 16 // rounds; a probe can lose a quarter of the throughput for two
)

// limiter holds the overfull routes to what they can finish in time.
//
// By Little's law, routes that finish X requests a second answer in time T if they hold X*T of them.
// X is measured round by round. The routes share that limit, since they may share a bottleneck. Each is sure
// of its own part of it, so that a busier one cannot starve it, and gets at most twice that, in case it hangs.
type limiter struct {
	*governor
	limit  atomic.Int64 // 0 is none
	leeway atomic.Int64 // what favoured requests may queue behind: as much of a backlog as would be finished in two targets
	work   atomic.Int64 // the microseconds for which this round's finished requests held their places

	// Under table.mu.
	began          time.Duration
	carried        float64       // places held when the round began
	backlog        float64       // places that must come back before a round is measured, having been taken under a higher limit
	previous, peak round         // the last round, and the first backlog until a round meets the goal
	own            time.Duration // the routes' latency with no queue
	unprobed       int           // rounds since a probe; 0 during one
	refuted        bool          // the routes have proved not to queue
}

// round is what the limited routes did under one limit.
type round struct {
	gone, finished  float64 // places: all that came back or were written off, and those whose time says something
	length, latency time.Duration
}

// members yields the limited routes.
func (l *limiter) members(yield func(*route) bool) {
	l.routes.all(func(r *route) bool { return r.limit.Load() == 0 || yield(r) })
}

// hasRoom reports whether a limited route may start a request. Some may go over the limit, and others are then
// refused in their stead. Critical ones are not held to their route's part, which shrinks while they wait
// behind others. Weight plays no part, or a low limit would starve heavy requests.
func (l *limiter) hasRoom(r *route, a allowance) bool {
	var held, least int64
	if a.quarters > ordinary.quarters {
		least = l.leeway.Load()
	}
	stretch := func(limit *atomic.Int64) int64 { return max((limit.Load()*a.quarters+3)/4, least) }
	for m := range l.members {
		held += min(m.running(), stretch(&m.limit))
	}
	running, own, shared := r.running(), stretch(&r.limit), stretch(&l.limit)
	return running < (own-1)/2 || held < shared && (running < own || a == critical && running < shared)
}

// goal is the mean latency to aim for. Half the target leaves room for the spread around it.
// Routes too slow for that get half as much again as their own, which keeps their bottleneck busy.
func (l *limiter) goal(own time.Duration) time.Duration { return max(l.target/2, own+own/2) }

// add limits a route that finishes that many places a second.
func (l *limiter) add(r *route, pace float64, now time.Duration) {
	if l.limit.Load() == 0 {
		l.own, l.previous, l.unprobed, l.refuted = r.usual+r.pause, round{}, 1, false
	}
	r.limit.Store(1)
	r.refusedAt.Store(int64(now))
	l.beginRound(now, float64(l.limit.Load())+pace*l.goal(r.usual+r.pause).Seconds())
	l.backlog += float64(l.limit.Load()) // those let in next may wait behind the work of handlers that gave up
}

// beginRound puts a limit in force, and shares it out by the work that each route has lately finished.
func (l *limiter) beginRound(now time.Duration, limit float64) {
	limit = math.Ceil(min(max(limit, 1), 1<<50))
	finished, lately := 1e-9, 4*l.goal(l.own)
	l.began, l.carried, l.backlog = now, 0, 0
	for r := range l.members {
		finished, l.carried = finished+r.finishes.growth(lately, l.tick), l.carried+float64(r.running())
	}
	for r := range l.members {
		r.limit.Store(int64(min(2*limit*(r.finishes.growth(lately, l.tick)+1e-9)/finished+1, limit)))
	}
	l.work.Store(0)
	if l.limit.Store(int64(limit)); l.carried > 1.25*limit {
		l.backlog = l.carried
	}
}

// steer lets a route go if it does not queue, has refused nothing for a while, or was limited only for
// never having answered and now has. Then it ends the round, if that is complete.
func (l *limiter) steer(now time.Duration) {
	t, unit, refused := round{gone: l.carried, length: now - l.began}, 0.0, false
	for r := range l.members {
		if r.calmAt = now; l.refuted || now-time.Duration(r.refusedAt.Load()) > 8*l.goal(l.own) || r.untried && r.forecast().usual != 0 {
			if r.limit.Store(0); l.own > l.goal(r.usual) {
				r.history.forget() // it has become slower for good
			}
			continue
		}
		t.gone += r.arrivals.growth(t.length, l.tick) - float64(r.running())
		t.finished += r.finishes.growth(t.length, l.tick)
		unit, refused = max(unit, r.history.unit()), refused || int64(l.began) <= r.refusedAt.Load()
	}
	limit, work := float64(l.limit.Load()), float64(l.work.Load())*float64(time.Microsecond)
	t.latency = time.Duration(work / max(t.finished, 1))
	l.leeway.Store(int64(min(l.backlog, (t.finished+1)*float64(2*l.target)/float64(t.length))))
	switch {
	case unit == 0: // no route is left
		l.limit.Store(0)
	case t.gone < l.backlog:
	case l.backlog > 0:
		if l.previous.length == 0 {
			l.peak = t
		}
		l.beginRound(now, limit)
		l.backlog = 0
	case t.length < l.target/2 || t.gone < limit || t.gone < enoughSamples*unit && t.length < 2*l.target:
	case l.peak.finished >= 4*max(limit, work/float64(t.length)) && t.latency > max(l.goal(0), l.peak.latency*7/10):
		// A quarter as many requests took about as long, so the routes have become slower and do not queue.
		l.own, l.refuted = t.latency, true
	default:
		if refused { // light traffic says nothing of capacity
			limit = l.nextLimit(limit, unit, t)
		}
		if l.previous = t; t.latency <= l.goal(0) {
			l.peak = round{}
		}
		l.beginRound(now, limit)
	}
}

// nextLimit draws the conclusions from a round. Little's law alone would starve routes that
// cannot meet the goal at any load, so a probe measures their own latency: a round at half the limit.
func (l *limiter) nextLimit(limit, unit float64, t round) float64 {
	if t.finished == 0 { // all were quick, gave up or hung
		l.own = 0
		return min(t.gone*l.goal(0).Seconds()/t.length.Seconds(), 2*limit)
	}
	// If half the limit took half the time, there is a queue still.
	if l.unprobed == 0 && (limit <= unit || t.latency > l.previous.latency*3/5) || t.latency < l.own {
		l.own = t.latency
	}
	// A miss brings the probe nearer. Once their own latency is known, one request too many is just rounding.
	goal := l.goal(l.own)
	rounding := l.own != 0 && t.latency.Seconds()*(limit-unit) <= goal.Seconds()*limit
	if l.unprobed++; t.latency > goal+goal/10 && !rounding {
		l.unprobed += probeEvery / 2
	}
	next := min(max(t.finished*goal.Seconds()/t.length.Seconds(), 0.6*limit*t.finished/t.gone, 2*unit), 2*limit)
	if l.unprobed > probeEvery {
		l.unprobed, next = 0, min(next, math.Floor(limit/2))
	}
	return next
}
