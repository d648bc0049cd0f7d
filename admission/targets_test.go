//go:build !race

package admission

import (
	"math"
	"slices"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

// A workload gives a percentage that must reach a floor. Unless it says otherwise,
// the target is 500 ms and the clients' timeout 1 s.
type workload struct {
	name    string
	atLeast float64
	run     func(*world) float64
}

// check runs each workload with several seeds. With -v it prints the range of the results.
func check(t *testing.T, workloads []workload) {
	for _, c := range workloads {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			var results []float64
			for seed := range *seeds {
				w := newWorld(seed)
				w.aim(500*ms, second)
				results = append(results, c.run(w))
			}
			slices.Sort(results)
			t.Logf("%.1f to %.1f, median %.1f", results[0], results[len(results)-1], results[len(results)/2])
			if !(results[0] >= c.atLeast) {
				t.Errorf("want at least %v", c.atLeast)
			}
		})
	}
}

// overload offers half of capacity for 5 s, and then a multiple of it for d.
func (w *world) overload(s service, capacity, times float64, d time.Duration) period {
	w.poisson(s, capacity/2, 5*second)
	return w.poisson(s, times*capacity, d)
}

// goodput returns the percentage of capacity that an overload leaves answered in time.
func (w *world) goodput(s service, capacity, times float64, d time.Duration) float64 {
	return 100 * w.outcome(w.overload(s, capacity, times, d)).goodput / capacity
}

// sqlPool serves 400 requests a second in no order, as database/sql does.
func (w *world) sqlPool() service {
	const mean = float64(20 * ms)
	return w.poolPicking(8, w.logNormal(time.Duration(mean/math.Sqrt(math.E))), w.rand.IntN)
}

// slowPool is 8 places of 300 ms. If excuse is not 0, handlers give up with it at the deadline.
func slowPool(excuse int, d time.Duration) func(*world) float64 {
	return func(w *world) float64 {
		w.aim(second, 2*second)
		s := w.pool(8, fixed(300*ms))
		if excuse != 0 {
			s = s.givingUp(w.deadline, excuse)
		}
		return w.goodput(s, 8/0.3, 10, d)
	}
}

// bystander returns the successes of a healthy route beside one that s serves at 5 times 400 a second.
func (w *world) bystander(s service, healthy duration) float64 {
	w.meanwhile(w.sleeper(healthy).at("/healthy"), 500, 15*second)
	return w.outcomeOf(w.overload(s, 400, 5, 10*second), onPath("/healthy")).successes()
}

// hangsAt is a pool that stops answering at that time.
func (w *world) hangsAt(t time.Duration) service {
	return w.pool(8, func() time.Duration {
		if w.now >= t {
			return time.Hour
		}
		return 20 * ms
	})
}

// polite returns the successes of three clients beside one that sends 10 times capacity.
func (w *world) polite(s service, capacity float64) float64 {
	for client := range byte(3) {
		w.meanwhile(s.from(1+client), 10, 15*second)
	}
	return w.outcomeOf(w.overload(s, capacity, 10, 10*second), func(r *request) bool { return r.client != 0 }).successes()
}

// critical returns the successes of critical requests, a quarter of capacity, at 10 times capacity.
func (w *world) critical(s service, capacity float64) float64 {
	w.heedPriorities()
	w.meanwhile(s.as(Critical), capacity/4, 15*second)
	return w.outcomeOf(w.overload(s, capacity, 10, 10*second), func(r *request) bool { return r.priority == Critical }).successes()
}

// criticalRoute is critical for 8 places of 100 ms that two routes share. It leaves out the start of the overload.
// A surge looks healthy until its first replies are due, and critical requests that queue behind it are late.
func (w *world) criticalRoute(skip time.Duration) float64 {
	s := w.pool(8, fixed(101*ms))
	w.heedPriorities()
	w.meanwhile(s.as(Critical).at("/critical"), 20, 15*second)
	w.poisson(s, 20, 5*second)
	return w.outcomeOf(w.poisson(s, 780, 10*second).skip(skip), onPath("/critical")).successes()
}

// admitted returns the percentage of all requests so far that were not refused.
func (w *world) admitted() float64 {
	o := w.outcome(period{0, w.now})
	return 100 * float64(o.sent-o.refused) / float64(o.sent)
}

func (w *world) leap(s service, from, to float64) float64 {
	w.poisson(s, from, 5*second)
	w.poisson(s, to, 10*second)
	return w.admitted()
}

func TestGoodputHoldsFromTheOnsetOfAnOverload(t *testing.T) {
	check(t, []workload{
		{"SQL pool at 10x", 90, func(w *world) float64 { return w.goodput(w.sqlPool(), 400, 10, 10*second) }},
		{"SQL pool at 3x over 20 routes", 90, func(w *world) float64 { return w.goodput(w.spread(20, w.sqlPool()), 400, 3, 10*second) }},
		{"8x100ms at 10x", 90, func(w *world) float64 { return w.goodput(w.pool(8, fixed(100*ms)), 80, 10, 10*second) }},
		{"8x300ms at 10x", 75, slowPool(0, 10*second)},
		{"8x300ms for a minute", 93, slowPool(0, time.Minute)},
		{"8x300ms giving up with 504", 70, slowPool(fasthttp.StatusGatewayTimeout, 10*second)},
		{"8x300ms giving up with 504 for a minute", 93, slowPool(fasthttp.StatusGatewayTimeout, time.Minute)},
		{"8x300ms giving up with 200", 70, slowPool(fasthttp.StatusOK, 10*second)},
		{"8x300ms giving up with 200 for a minute", 93, slowPool(fasthttp.StatusOK, time.Minute)},
	})
}

func TestOthersSucceedBesideAnOverload(t *testing.T) {
	check(t, []workload{
		{"a route beside an overloaded one", 99, func(w *world) float64 { return w.bystander(w.sqlPool(), w.about(ms)) }},
		{"an erratic route beside an overloaded one", 99, func(w *world) float64 { return w.bystander(w.sqlPool(), w.logNormal(30*ms)) }},
		{"a route beside a hung one", 99, func(w *world) float64 { return w.bystander(w.hangsAt(5*second), w.about(ms)) }},
		{"a route beside a hung one under a cap of 200", 99, func(w *world) float64 {
			w.config.MaxRequests = 200
			w.aim(500*ms, second)
			return w.bystander(w.hangsAt(5*second), w.about(ms))
		}},
		{"polite clients of the SQL pool", 85, func(w *world) float64 { return w.polite(w.sqlPool(), 400) }},
		{"polite clients of 8x100ms", 85, func(w *world) float64 { return w.polite(w.pool(8, fixed(100*ms)), 80) }},
		{"polite clients of a CPU", 85, func(w *world) float64 { return w.polite(w.cpu(w.about(2*ms)), 500) }},
		{"critical requests to the SQL pool", 95, func(w *world) float64 { return w.critical(w.sqlPool(), 400) }},
		{"critical requests to 8x100ms", 95, func(w *world) float64 { return w.critical(w.pool(8, fixed(100*ms)), 80) }},
		{"critical requests on a route of their own", 95, func(w *world) float64 { return w.criticalRoute(0) }},
		{"critical requests on a route of their own, from 500ms after the onset", 97, func(w *world) float64 { return w.criticalRoute(500 * ms) }},
		{"critical requests on a route of their own, under a cap of 72", 98, func(w *world) float64 {
			w.config.MaxRequests = 72
			return w.criticalRoute(0)
		}},
		{"critical requests to a CPU", 95, func(w *world) float64 { return w.critical(w.cpu(w.about(2*ms)), 500) }},
		{"critical requests under a cap alone", 95, func(w *world) float64 {
			w.config.MaxRequests = 32
			w.aim(0, second)
			return w.critical(w.sqlPool(), 400)
		}},
	})
}

func TestHealthyBurstsAndSurgesAreAdmitted(t *testing.T) {
	bursts := func(w *world, s service) float64 {
		for range 15 {
			for range 50 {
				w.send(s, nil)
			}
			w.run(second)
		}
		return w.admitted()
	}
	check(t, []workload{
		{"50 at once, 100ms", 100, func(w *world) float64 { return bursts(w, w.sleeper(w.about(100*ms))) }},
		{"50 at once, 8x100ms", 100, func(w *world) float64 { return bursts(w, w.pool(8, w.about(100*ms))) }},
		{"80 to 800 a second, 50ms", 100, func(w *world) float64 { return w.leap(w.sleeper(w.about(50*ms)), 80, 800) }},
		{"20 to 200 a second, 700ms", 100, func(w *world) float64 { return w.leap(w.sleeper(w.about(700*ms)), 20, 200) }},
		{"20 to 200 a second, 700ms, target 1.5s", 100, func(w *world) float64 {
			w.aim(1500*ms, 3*second)
			return w.leap(w.sleeper(fixed(700*ms)), 20, 200)
		}},
		{"20 to 200 a second, erratic", 100, func(w *world) float64 { return w.leap(w.sleeper(w.logNormal(400*ms)), 20, 200) }},
	})
}

func TestMadeUpPathsNeitherPassTheLimitNorFillTheTable(t *testing.T) {
	// A route first seen during a flood of made-up paths must get a slot, or it would be limited with "other".
	latecomer := func(status int) func(*world) float64 {
		return func(w *world) float64 {
			w.meanwhile(w.spread(1<<30, w.sleeper(fixed(ms))).with(func(r *request) { r.status = status }), 1000, 17*second)
			w.run(2 * second)
			return w.bystander(w.sqlPool(), w.about(ms))
		}
	}
	check(t, []workload{
		{"each request has a new path", 90, func(w *world) float64 { return w.goodput(w.spread(1<<30, w.sqlPool()), 400, 5, 10*second) }},
		{"200 paths", 85, func(w *world) float64 { return w.goodput(w.spread(200, w.sqlPool()), 400, 5, 10*second) }},
		{"a new route among 404s", 99, latecomer(fasthttp.StatusNotFound)},
		{"a new route among a catch-all's 200s", 99, latecomer(fasthttp.StatusOK)},
	})
}
