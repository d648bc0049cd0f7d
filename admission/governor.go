package admission

import (
	"hash/maphash"
	"math"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
)

const (
	ticksPerTarget = 64
	clockEvery     = 16                    // on a brisk route, one request in this many reads the clock
	burst          = 56                    // the requests that overfull routes may hold between them
	hungAfter      = 4                     // targets without a reply
	timeSlice      = 10 * time.Millisecond // how long Go lets a goroutine compute while others wait
)

// governor holds a gate to its TargetLatency. Requests add to their route's
// counters, and once in each tick one of them stops to review every route.
// A route is suspect if it holds more than its history explains, and overfull
// if besides it would not finish that within the target. The limiter takes overfull routes, and
// lets them go when it has had nothing to refuse for a while, or finds that they do not queue.
type governor struct {
	gate         *Gate
	target, tick time.Duration
	horizon      time.Duration // the least age at which a request is written off

	reviewed      atomic.Int64 // the latest tick
	standingUntil atomic.Int64 // the time until which the queue for a CPU counts as standing
	surplus       atomic.Int64 // the places that routes with no limit hold beyond their bare forecasts
	limiter       limiter
	clients       clients
	routes        table
}

func newGovernor(gate *Gate, target time.Duration) *governor {
	target = min(target, 24*time.Hour) // multiples of a longer one could overflow
	g := &governor{gate: gate, target: target, tick: max(target/ticksPerTarget, time.Millisecond), horizon: 2 * max(hungAfter*target, time.Second)}
	g.limiter.governor, g.routes.seed, g.clients.seed = g, maphash.MakeSeed(), maphash.MakeSeed()
	for i := range g.routes.slots {
		g.routes.slots[i].governor = g
	}
	return g
}

// judge decides on a request of route r that has waited that long for a CPU.
//
// Like CoDel (RFC 8289) it tells a burst from a standing queue. A burst may use
// three quarters of the target. A queue that outgrows that adds delay but no
// throughput, so it is then kept short for as long as it goes on overflowing.
func (g *governor) judge(ctx *fasthttp.RequestCtx, s *settings, r *route, p Priority, weight int64, waited time.Duration) Verdict {
	if waited <= g.target/10 && r.brisk.Load() && r.limit.Load() == 0 && r.admitted.Load()%clockEvery >= weight {
		return Admitted
	}
	now := g.advance()
	limited, standing := r.limit.Load() != 0, int64(now) < g.standingUntil.Load()
	allowed := ordinary
	if limited || standing {
		allowed = g.clients.allow(s.identify(ctx), p)
	}
	switch {
	case waited > g.target-g.target/4 || standing && waited > g.target/10*time.Duration(allowed.tenths):
		g.standingUntil.Store(int64(now + 2*g.target/5)) // an overloaded queue refills in half that
		return TooLate
	case limited && !g.limiter.hasRoom(r, allowed):
		extend(&r.refusedAt, now, g.tick)
		return OverLimit
	}
	return Admitted
}

// advance returns the time. It first reviews the routes, if this tick has had no review and none is under way.
func (g *governor) advance() time.Duration {
	now := g.gate.now()
	if tick := int64(now / g.tick); tick > g.reviewed.Load() && g.routes.mu.TryLock() {
		defer g.routes.mu.Unlock()
		if last := g.reviewed.Load(); tick > last {
			g.reviewed.Store(tick)
			g.clients.fade(tick/ticksPerTarget - last/ticksPerTarget)
			g.review(now.Truncate(g.tick), tick) // so that every span is a whole number of ticks
		}
	}
	return now
}

func (g *governor) review(now time.Duration, tick int64) {
	var ends, overfull, surplus float64
	for r := range g.routes.all {
		r.update(now, tick)
		ends += r.ends.growth(g.target, g.tick) / g.target.Seconds()
	}
	g.limiter.steer(now)
	// Go preempts long computations, so each one started slows the others, the witnesses included. The
	// sign is a standing queue for the CPU while so few handlers return that each had a whole slice.
	processors := float64(g.gate.processors())
	preempting := g.standingUntil.Load() > int64(max(now-g.target, 0)) && ends*timeSlice.Seconds() < processors
	for r := range g.routes.all {
		if r.limit.Load() != 0 {
			continue
		}
		// Routes may share a bottleneck, so they share the allowance for a burst.
		held, pace := g.examine(r, preempting && float64(r.running()) > 2*processors*r.history.unit(), now)
		if overfull, surplus = overfull+held, surplus+r.surplus; held > 0 && (overfull > burst || g.limiter.limit.Load() != 0) {
			g.limiter.add(r, pace, now)
		}
	}
	g.surplus.Store(int64(math.Ceil(surplus)))
}

// examine judges a route that has no limit. If it is overfull, examine returns the number of its
// requests, or infinity if they cannot be a burst, and the places that it finishes in a second.
func (g *governor) examine(r *route, crowded bool, now time.Duration) (held, pace float64) {
	var f forecast
	running, unit := float64(r.running()), r.history.unit()
	if !crowded && (running > 0 || r.usedAt == now) {
		f = r.forecast()
	}
	if float64(g.surplus.Load())-r.surplus > burst/2 { // routes too quiet to prove a queue alone may prove it together
		f.most = min(f.most, 1.5*f.bare+unit)
	}
	r.usual, r.surplus, r.untried = f.usual, running-1.1*f.bare, f.usual == 0 && !crowded
	r.brisk.Store(!crowded && f.usual < g.tick && r.arrivals.growth(g.tick, g.tick) >= clockEvery)
	if r.suspect.Store(running > f.most || r.writtenOff.Load() > 0); running <= f.most {
		r.calmAt, r.pause = now, 0
		return 0, 0
	}
	// Quick replies excuse a brief stall. After that they are hits in a cache, and say nothing of the queue.
	window, inTime, done := max(g.target, f.usual), max(g.target, g.limiter.goal(f.usual)), &r.ends
	if now-r.calmAt > g.target/3 {
		done = &r.finishes
	}
	switch pace = done.growth(window, g.tick) / window.Seconds(); {
	case !crowded && (r.slowed(now) || r.stragglersExplain(running-f.likely, now)) || running <= pace*inTime.Seconds():
		return 0, 0
	case crowded || now-r.calmAt > g.target+f.usual && running >= max(clockEvery*unit, r.ends.growth(inTime, g.tick)):
		return math.Inf(1), pace // a burst would have drained by now, and a review cannot have missed so many
	}
	return running / unit, pace
}

// extend moves a time on to t, and leaves its cache line alone if it is within slack of that.
func extend(at *atomic.Int64, t, slack time.Duration) {
	if int64(t-slack) > at.Load() {
		at.Store(int64(t))
	}
}
