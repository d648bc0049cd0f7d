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
	patience     time.Duration // how long a request may take when nothing is known of its kind

	reviewed      atomic.Int64 // the latest tick
	standingUntil atomic.Int64 // the time until which the queue for a CPU counts as standing
	uneasy        atomic.Bool  // some route is limited, or all together hold more than is likely
	surplus       float64      // by that much; under table.mu
	limiter       limiter
	clients       clients
	routes        table
}

func newGovernor(gate *Gate, target time.Duration) *governor {
	target = min(target, 24*time.Hour) // multiples of a longer one could overflow
	g := &governor{gate: gate, target: target, tick: max(target/ticksPerTarget, time.Millisecond), patience: max(hungAfter*target, time.Second)}
	g.limiter.target, g.limiter.routes = target, &g.routes.slots
	g.routes.seed, g.clients.seed = maphash.MakeSeed(), maphash.MakeSeed()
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
	if waited <= g.target/10 && r.brisk.Load() && r.admitted.Load()%clockEvery >= weight {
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
			g.clients.review(tick/ticksPerTarget - last/ticksPerTarget)
			g.review(now, tick)
			g.limiter.steer(now)
			g.routes.evict(now, g.target)
		}
	}
	return now
}

func (g *governor) review(now time.Duration, tick int64) {
	var findings [maxRoutes]finding
	var ends, held, growth, surplus float64
	for _, r := range g.routes.all {
		r.update(now, tick)
		ends += r.ends.rate(g.target, g.tick)
	}
	// Go preempts long computations, so each one started slows the others, the witnesses included. The
	// sign is a standing queue for the CPU while so few handlers return that each had a whole slice.
	crowd := math.Inf(1)
	if g.standingUntil.Load() > int64(max(now-g.target, 0)) && ends*timeSlice.Seconds() < float64(g.gate.processors()) {
		crowd = 2 * float64(g.gate.processors())
	}
	for slot, r := range g.routes.all {
		if r.limit.Load() != 0 {
			g.limiter.reconsider(slot, r.forecast().usual, now)
			held += burst
			continue
		}
		f := g.examine(r, crowd, now)
		findings[slot], held, growth, surplus = f, held+f.held, growth+f.growth, surplus+r.surplus
	}
	// Routes may share a bottleneck, so none learns while others may queue, and they share the allowance for a burst.
	g.uneasy.Store(surplus > minQueue || g.limiter.set.Load() != 0)
	g.surplus = surplus
	for slot, f := range findings {
		swelling := growth >= minQueue/2 || f.lasting
		if f.proven || f.held > 0 && held > burst && swelling {
			g.limiter.add(slot, f.places, now)
		}
	}
}

// finding describes an overfull route.
type finding struct {
	held, growth float64 // requests: all that it runs, and those gained since it became suspect
	places       float64 // what it can use
	lasting      bool    // it has had time to drain
	proven       bool    // it is no burst, however small: every reply is late, or it crowds the CPU
}

// examine judges a route that has no limit. The finding is zero unless it is overfull.
func (g *governor) examine(r *route, crowd float64, now time.Duration) finding {
	var f forecast
	running, unit := float64(r.running()), r.history.unit()
	crowded := running > crowd*unit
	if !crowded && (running > 0 || r.usedAt == now) {
		f = r.forecast()
		r.history.recruit(now, g.target, running <= f.likely && !g.uneasy.Load())
	}
	if g.surplus-r.surplus > burst/2 { // routes too quiet to prove a queue alone may prove it together
		f.most = min(f.most, 1.5*f.bare+unit)
	}
	r.surplus = running - 1.1*f.bare
	r.brisk.Store(!crowded && f.usual < g.tick && r.arrivals.growth(g.tick, g.tick) >= clockEvery)
	if r.suspect.Store(running > f.most || r.writtenOff.Load() > 0); running <= f.most {
		r.calmAt, r.fittedAt, r.calmRunning, r.pause = now, now, running, 0
		return finding{}
	}
	if !crowded && r.awaited(f.usual, now) {
		return finding{}
	}
	// Quick replies excuse a brief stall. After that they are hits in a cache, and say nothing of the queue.
	done := &r.ends
	if now-r.calmAt > g.target/3 {
		done = &r.finishes
	}
	pace, goal := done.rate(max(g.target, f.usual), g.tick), g.limiter.goal(f.usual)
	fits := running <= pace*max(g.target, goal).Seconds()
	if fits || !crowded && r.stragglersExplain(running, f, now) {
		r.fittedAt = now
		return finding{}
	}
	if r.trial = int64(running / 2); crowded {
		r.trial = 0
	} else if f.usual == 0 {
		r.trial = 1 // it is suspect only for never having answered
	}
	lasting := now-r.fittedAt > g.target+f.usual
	allLate := r.late.Load() >= enoughSamples && running >= minQueue*unit
	return finding{running / unit, (running - r.calmRunning) / unit, pace * goal.Seconds(), lasting, crowded || lasting && allLate}
}

// extend moves a time on to t, and leaves its cache line alone if it is within slack of that.
func extend(at *atomic.Int64, t, slack time.Duration) {
	if int64(t-slack) > at.Load() {
		at.Store(int64(t))
	}
}
