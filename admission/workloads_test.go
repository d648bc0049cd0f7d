//go:build !race

package admission

import (
	"math"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

// slowsAt is 8 places that take 20 ms, and from that time on as long as slow.
func (w *world) slowsAt(t, slow time.Duration) service {
	return w.pool(8, func() time.Duration {
		if w.now >= t {
			return w.about(slow)()
		}
		return w.about(20 * ms)()
	})
}

// The floors here are no goals. They keep each result from getting worse unnoticed.
func TestHarderWorkloads(t *testing.T) {
	check(t, []workload{
		{"goodput: no history, SQL pool at 10x", 90, func(w *world) float64 {
			return w.outcome(w.poisson(w.sqlPool(), 4000, 10*second)).goodput / 4
		}},
		{"goodput: no history, 8x300ms at 10x for 30s", 80, func(w *world) float64 {
			w.aim(second, 2*second)
			return w.outcome(w.poisson(w.pool(8, w.about(300*ms)), 267, 30*second)).goodput / 0.267
		}},
		{"goodput: 8x300ms at 3x over 20 routes for 30s", 60, func(w *world) float64 {
			w.aim(second, 2*second)
			return w.goodput(w.spread(20, w.pool(8, w.about(300*ms))), 8/0.3, 3, 30*second)
		}},
		{"goodput: a pool slows fivefold under steady load", 90, func(w *world) float64 {
			return w.outcome(w.overload(w.slowsAt(5*second, 100*ms), 400, 0.5, 10*second)).goodput / 0.8
		}},
		{"goodput: load creeps from 0.5x to 2x in a minute", 95, func(w *world) float64 {
			s := w.pool(8, w.about(20*ms))
			for i := range 60 {
				w.poisson(s, 200+10*float64(i), second)
			}
			return w.outcome(period{20 * second, w.now}).goodput / 4
		}},
		{"goodput: 10x for 2s in every 5s", 95, func(w *world) float64 {
			s := w.pool(8, w.about(20*ms))
			for range 4 {
				w.poisson(s, 100, 3*second)
				w.poisson(s, 4000, 2*second)
			}
			return w.outcome(period{0, w.now}).goodput / (0.6*100 + 0.4*400) * 100
		}},
		{"goodput: the slower of two overloaded pools", 95, func(w *world) float64 {
			w.meanwhile(w.sqlPool().at("/other"), 2000, 25*second)
			return w.outcomeOf(w.overload(w.pool(8, w.about(100*ms)), 80, 3, 20*second), onPath("/work")).goodput / 0.8
		}},
		{"goodput: an overloaded pool beside a hung route", 90, func(w *world) float64 {
			w.meanwhile(w.hangsAt(5*second).at("/hung"), 200, 15*second)
			return w.outcomeOf(w.overload(w.sqlPool(), 400, 5, 10*second), onPath("/work")).goodput / 4
		}},
		{"goodput: 3x of misses behind a cache that hits 90%", 70, func(w *world) float64 {
			s := w.mix(0.9, w.sleeper(fixed(ms)), w.pool(8, w.about(100*ms)).as(Sheddable))
			return w.outcomeOf(w.overload(s, 800, 3, 10*second), func(r *request) bool { return r.priority == Sheddable }).goodput / 0.8
		}},
		{"goodput: 40 waiting clients of 2x100ms", 85, func(w *world) float64 {
			return w.outcome(w.closedLoop(w.pool(2, w.about(100*ms)), 40, 30*second)).goodput / 0.2
		}},
		{"goodput: at 3x, from 5s after a 10s outage with timeouts", 95, func(w *world) float64 {
			s := w.pool(8, func() time.Duration {
				if w.now > 5*second && w.now < 15*second {
					return 15*second - w.now
				}
				return w.about(20 * ms)()
			})
			return w.outcome(w.overload(s.givingUp(second, fasthttp.StatusGatewayTimeout), 400, 3, 25*second).skip(15*second)).goodput / 4
		}},
		{"successes: normal requests at 0.5x beside sheddable ones at 10x", 85, func(w *world) float64 {
			w.heedPriorities()
			s := w.pool(8, w.about(20*ms))
			w.meanwhile(s, 200, 15*second)
			return w.outcomeOf(w.overload(s.as(Sheddable), 200, 20, 10*second), func(r *request) bool { return r.priority == Normal }).successes()
		}},
		{"admitted: 20ms becomes 200ms for good, for 30s", 99, func(w *world) float64 {
			w.poisson(w.sleeper(w.about(20*ms)), 400, 5*second)
			return w.outcome(w.poisson(w.sleeper(w.about(200*ms)), 400, 30*second)).successes()
		}},
		{"admitted: 20ms becomes 700ms for good, for 30s", 99, func(w *world) float64 {
			w.poisson(w.sleeper(w.about(20*ms)), 400, 5*second)
			return w.outcome(w.poisson(w.sleeper(w.about(700*ms)), 400, 30*second)).successes()
		}},
		{"admitted: 20ms becomes an erratic 400ms in a 5x surge, for 30s", 75, func(w *world) float64 {
			w.poisson(w.sleeper(w.about(20*ms)), 100, 5*second)
			return w.outcome(w.poisson(w.sleeper(w.exponential(400*ms)), 500, 30*second)).throughput / 5
		}},
		{"goodput: a pool slows twentyfold under steady load, for 30s", 75, func(w *world) float64 {
			return w.outcome(w.overload(w.slowsAt(5*second, 400*ms), 400, 0.5, 30*second)).goodput / 0.2
		}},
		{"admitted: 1ms at 5,000 a second, from 8s after a hang", 100, func(w *world) float64 {
			w.overload(w.hangsAt(5*second), 400, 0.5, 10*second)
			return w.outcome(w.poisson(w.sleeper(w.about(ms)), 5000, 9*second).skip(8 * second)).successes()
		}},
		{"admitted: a dependency stalls for 200ms every 3s", 99, func(w *world) float64 {
			w.poisson(w.sleeper(func() time.Duration { return 5*ms + stall(w.now) }), 1000, 15*second)
			return w.admitted()
		}},
		{"admitted: one request in 30 is a 20s long poll", 95, func(w *world) float64 {
			w.poisson(w.mix(1.0/30, w.sleeper(w.about(20*second)), w.sleeper(w.about(20*ms))), 300, time.Minute)
			return w.admitted()
		}},
		{"goodput: the worst of three overloaded pools of 10, 60 and 200ms", 95, func(w *world) float64 {
			works := []time.Duration{10 * ms, 60 * ms, 200 * ms}
			for i, work := range works {
				s, capacity := w.pool(8, w.about(work)).at(madeUpPath(i)), 8/work.Seconds()
				w.meanwhile(s, capacity/2, 25*second)
				w.after(5*second, func() { w.meanwhile(s, 2.5*capacity, 20*second) })
			}
			w.run(25 * second)
			worst := math.Inf(1)
			for i, work := range works {
				worst = min(worst, 100*w.outcomeOf(period{5 * second, 25 * second}, onPath(madeUpPath(i))).goodput*work.Seconds()/8)
			}
			return worst
		}},
		{"goodput: 2x from clients that try a refused request twice more", 95, func(w *world) float64 {
			var retrying func(left int) service
			pool := w.pool(8, w.exponential(50*ms))
			retrying = func(left int) service {
				return func(r *request) {
					if pool(r); r.refused && left > 0 {
						w.after(w.uniform(ms, 100*ms)(), func() { w.send(retrying(left-1), nil) })
					}
				}
			}
			return w.goodput(retrying(2), 160, 2, 10*second)
		}},
		{"goodput: a pool fails over to a quarter of its size", 88, func(w *world) float64 {
			w.poisson(w.pool(16, w.logNormal(30*ms)), 240, 5*second)
			capacity := 4 / (0.030 * math.Sqrt(math.E))
			return 100 * w.outcome(w.poisson(w.pool(4, w.logNormal(30*ms)), 240, 20*second)).goodput / capacity
		}},
		{"admitted: latency drifts from 30ms to 600ms in a minute, over 5 routes", 88, func(w *world) float64 {
			w.poisson(w.spread(5, w.sleeper(func() time.Duration { return w.about(30*ms + w.now*570/60_000)() })), 300, time.Minute)
			return w.admitted()
		}},
		{"admitted: the SQL pool at 0.9x for a minute", 99, func(w *world) float64 {
			w.poisson(w.sqlPool(), 360, time.Minute)
			return w.admitted()
		}},
	})
}

// stall returns what is left of the 200 ms for which a dependency stops every 3 s.
func stall(now time.Duration) time.Duration {
	if left := 3*second - now%(3*second); left <= 200*ms {
		return left
	}
	return 0
}
