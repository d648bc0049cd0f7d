//go:build !race

package admission

import (
	"flag"
	"fmt"
	"math"
	"runtime"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

var seeds = flag.Uint64("seeds", 3, "the number of runs of each simulated workload")

// simulate runs f in several worlds that differ only by chance.
func simulate(t *testing.T, name string, f func(*testing.T, *world)) {
	for seed := range *seeds {
		t.Run(fmt.Sprintf("%s/seed=%d", name, seed), func(t *testing.T) {
			t.Parallel()
			f(t, newWorld(seed))
		})
	}
}

type bottleneck struct {
	name     string
	capacity float64 // requests per second
	build    func(*world) service
}

var bottlenecks = []bottleneck{
	{"2ms of CPU", 500, func(w *world) service { return w.cpu(w.about(2 * ms)) }},
	{"8 places of 5ms", 1600, func(w *world) service { return w.pool(8, w.about(5*ms)) }},
	{"8 places of 20ms", 400, func(w *world) service { return w.pool(8, w.about(20*ms)) }},
	{"8 places of 40ms", 200, func(w *world) service { return w.pool(8, w.about(40*ms)) }},
	{"1 place of 10ms", 100, func(w *world) service { return w.pool(1, w.about(10*ms)) }},
	{"50 places of 50ms", 1000, func(w *world) service { return w.pool(50, w.about(50*ms)) }},
	{"8 erratic places", 800, func(w *world) service { return w.pool(8, w.exponential(10*ms)) }},
	{"8 places behind a cache", 800, func(w *world) service {
		return w.mix(0.5, w.sleeper(fixed(ms)), w.pool(8, w.about(20*ms)))
	}},
}

func TestOverloadIsAnsweredAtCapacityFromItsOnsetAndThenForgotten(t *testing.T) {
	for _, b := range bottlenecks {
		for _, load := range []float64{1.3, 3, 10} {
			simulate(t, fmt.Sprintf("%s/%gx", b.name, load), func(t *testing.T, w *world) {
				s := b.build(w)
				overload := w.poisson(s, load*b.capacity, 6*second)
				after := w.steady(s, 0.7*b.capacity, 2*second)
				if limit := w.gate.Limit(); limit != 0 {
					t.Errorf("the limit is still %d two seconds later", limit)
				}
				if o := w.outcome(overload); o.goodput < 0.9*b.capacity || o.timedOut > o.sent/100 {
					t.Errorf("capacity is %.0f/s; %v", b.capacity, o)
				}
				if o := w.outcome(after.skip(simTarget)); o.refused > 0 {
					t.Errorf("afterwards: %v", o)
				}
			})
		}
	}
}

func TestALimitLapsesOnAnIdleServer(t *testing.T) {
	simulate(t, "8 places of 20ms", func(t *testing.T, w *world) {
		w.poisson(w.pool(8, w.about(20*ms)), 1200, 2*second)
		w.run(3 * second)
		if o := w.outcome(w.steady(w.sleeper(fixed(50*ms)), 30_000, 10*ms)); o.refused > 0 {
			t.Error(o)
		}
	})
}

func TestNothingIsRefusedBelowCapacity(t *testing.T) {
	for _, b := range bottlenecks {
		simulate(t, b.name, func(t *testing.T, w *world) {
			if o := w.outcome(w.poisson(b.build(w), 0.8*b.capacity, 10*second)); o.refused+o.timedOut > 0 {
				t.Error(o)
			}
		})
	}
}

func TestABurstThatFitsTheTargetIsServedWhole(t *testing.T) {
	for _, b := range bottlenecks {
		simulate(t, b.name, func(t *testing.T, w *world) {
			s := b.build(w)
			for range 10 {
				w.steady(s, 160*b.capacity, ms) // 160 ms of work
				w.run(400 * ms)
			}
			if o := w.outcome(period{0, w.now}); o.refused > 0 {
				t.Error(o)
			}
		})
	}
}

func TestHandlersThatDoNotQueueAreNeverRefused(t *testing.T) {
	either := func(share float64, a, b time.Duration) func(*world) service {
		return func(w *world) service { return w.mix(share, w.sleeper(w.about(a)), w.sleeper(w.about(b))) }
	}
	for name, build := range map[string]func(*world) service{
		"1ms":                    either(1, ms, ms),
		"100ms":                  either(1, 100*ms, ms),
		"slower than the target": either(1, 900*ms, ms),
		"quick and slow routes":  either(0.5, ms, 900*ms),
		"mostly slow routes":     either(0.1, 20*ms, 200*ms),
		"rare reports":           either(0.95, 20*ms, 2*second),
		"up to 1s":               func(w *world) service { return w.sleeper(w.uniform(1, second)) },
		"long tail":              func(w *world) service { return w.sleeper(w.logNormal(100 * ms)) },
	} {
		for traffic, send := range map[string]func(*world, service){
			"trickle":     func(w *world, s service) { w.poisson(s, 10, time.Minute) },
			"cold flood":  func(w *world, s service) { w.poisson(s, 3000, 3*second) },
			"500 clients": func(w *world, s service) { w.closedLoop(s, 500, 2*second) },
			"bursts": func(w *world, s service) {
				for range 5 {
					w.poisson(s, 20, second)
					w.poisson(s, 30_000, 10*ms)
				}
			},
		} {
			simulate(t, name+"/"+traffic, func(t *testing.T, w *world) {
				send(w, build(w))
				if o := w.outcome(period{0, w.now}); o.refused > 0 {
					t.Error(o)
				}
			})
		}
	}
}

// Until later requests return, this looks just like a dependency filling up.
func TestASuddenSwitchToSlowerRequestsCostsFewRefusals(t *testing.T) {
	for _, slower := range []time.Duration{40 * ms, 100 * ms, 900 * ms} {
		simulate(t, slower.String(), func(t *testing.T, w *world) {
			w.poisson(w.sleeper(w.about(20*ms)), 400, 2*second)
			if o := w.outcome(w.poisson(w.sleeper(w.about(slower)), 2000, 3*second)); o.refused > o.sent/50 {
				t.Error(o)
			}
		})
	}
}

func TestHandlersThatOutlastTheirTimeSliceAreNotAllStartedAtOnce(t *testing.T) {
	for _, work := range []time.Duration{20 * ms, 60 * ms, 120 * ms} {
		for _, load := range []float64{3, 10} {
			simulate(t, fmt.Sprintf("%v/%gx", work, load), func(t *testing.T, w *world) {
				capacity := 1 / work.Seconds()
				p := w.poisson(w.cpu(w.about(work)), load*capacity, 300*work)
				if o := w.outcome(p.skip(30 * work)); o.goodput < 0.9*capacity || o.timedOut > o.sent/100 {
					t.Errorf("capacity is %.0f/s; %v", capacity, o)
				}
			})
		}
	}
}

func TestASlowRouteDoesNotIdleACPUThatAQuickOneOverloads(t *testing.T) {
	simulate(t, "2ms of CPU and 1s of sleep", func(t *testing.T, w *world) {
		s := w.mix(0.99, w.cpu(w.about(2*ms)), w.sleeper(w.about(second)))
		if o := w.outcome(w.poisson(s, 1500, 6*second)); o.goodput < 0.9*500 {
			t.Error(o)
		}
	})
}

func TestAStandingQueueIsKeptShort(t *testing.T) {
	simulate(t, "2ms of CPU", func(t *testing.T, w *world) {
		if o := w.outcome(w.poisson(w.cpu(w.about(2*ms)), 1500, 3*second)); o.median > simTarget/4 {
			t.Error(o)
		}
	})
}

func TestABottleneckThatServesInNoOrderIsFound(t *testing.T) {
	simulate(t, "8 places of 20ms", func(t *testing.T, w *world) {
		p := w.poisson(w.poolPicking(8, w.about(20*ms), w.rand.IntN), 1200, 10*second)
		if o := w.outcome(p.skip(3 * second)); o.goodput < 0.9*400 || o.timedOut > o.sent/100 {
			t.Error(o)
		}
	})
}

func TestTooManyWaitingClientsAreCutBackToTheTarget(t *testing.T) {
	simulate(t, "8 places of 20ms", func(t *testing.T, w *world) {
		p := w.closedLoop(w.pool(8, w.about(20*ms)), 400, 5*second)
		if o := w.outcome(p.skip(2 * second)); o.goodput < 0.9*400 || o.median > simTarget {
			t.Error(o)
		}
	})
}

func TestTheLimitFollowsADependencyThatSlowsAndRecovers(t *testing.T) {
	for _, slow := range []time.Duration{60 * ms, 140 * ms, 400 * ms} {
		simulate(t, slow.String(), func(t *testing.T, w *world) {
			work := 20 * ms
			s := w.pool(8, func() time.Duration { return w.about(work)() })
			w.poisson(s, 800, 3*second)
			work = slow
			slowed := w.poisson(s, 800, 100*slow)
			work = 20 * ms
			recovered := w.poisson(s, 800, 6*second)

			if o := w.outcome(slowed.skip(50 * slow)); o.throughput < 0.85*8/slow.Seconds() || o.median > max(simTarget, 2*slow) {
				t.Errorf("while slow: %v", o)
			}
			if o := w.outcome(recovered.skip(3 * second)); o.goodput < 0.9*400 || o.median > simTarget {
				t.Errorf("once recovered: %v", o)
			}
		})
	}
}

func TestAHungRouteGetsATrickleUntilItIsMended(t *testing.T) {
	for name, rate := range map[string]float64{"below capacity": 200, "while limiting": 1200} {
		simulate(t, name, func(t *testing.T, w *world) {
			healthy := w.pool(8, w.about(20*ms))
			w.poisson(healthy, rate, 2*second)
			hung := w.poisson(w.sleeper(fixed(time.Hour)), rate, 20*second)
			if stuck := w.gate.InFlight(); stuck > 350 {
				t.Errorf("%d requests are stuck", stuck)
			}
			// The stuck requests never return, but new ones would.
			mended := w.poisson(healthy, 200, 6*second)

			if o := w.outcome(hung.skip(2 * second)); o.throughput > 5 {
				t.Errorf("while hung: %v", o)
			}
			if o := w.outcome(mended.skip(3 * second)); o.refused > 0 {
				t.Errorf("once mended: %v", o)
			}
		})
	}
}

func TestServiceResumesSoonAfterAnOutageEnds(t *testing.T) {
	for name, rate := range map[string]float64{"below capacity": 200, "overloaded": 1200} {
		simulate(t, name, func(t *testing.T, w *world) {
			var mendedAt time.Duration
			s := w.pool(8, func() time.Duration { return max(mendedAt-w.now, 0) + w.about(20*ms)() })
			w.poisson(s, rate, 2*second)
			mendedAt = w.now + 20*second
			p := w.poisson(s, rate, 28*second)
			if o := w.outcome(p.skip(23 * second)); o.goodput < 0.9*min(rate, 400) || o.timedOut > 0 {
				t.Error(o)
			}
		})
	}
}

func TestVerySlowHandlersPassForAStallOnlyUntilOneHasReturned(t *testing.T) {
	simulate(t, "3s", func(t *testing.T, w *world) {
		if o := w.outcome(w.poisson(w.sleeper(w.about(3*second)), 100, 90*second).skip(3300 * ms)); o.refused > 0 {
			t.Error(o)
		}
	})
}

func TestWeightsScaleTheLimitThatIsFound(t *testing.T) {
	simulate(t, "weight 10", func(t *testing.T, w *world) {
		w.gate.settings.Load().Weight = func(*fasthttp.RequestCtx) int { return 10 }
		if o := w.outcome(w.poisson(w.pool(8, w.about(20*ms)), 1200, 6*second)); o.goodput < 0.9*400 || o.timedOut > o.sent/100 {
			t.Error(o)
		}
	})
}

func TestReconfigureKeepsTheLearnedLimitWithinMaxRequests(t *testing.T) {
	w := newWorld(0)
	w.poisson(w.pool(8, w.about(20*ms)), 1200, 2*second)
	learned := w.gate.Limit()
	if learned < 40 || learned > 60 {
		t.Fatalf("Limit = %d, want about 400/s times half the target", learned)
	}
	for _, c := range []struct {
		config Config
		want   int
	}{
		{Config{TargetLatency: simTarget, MaxRequests: 10}, 10},
		{Config{TargetLatency: simTarget, MaxRequests: 1000}, learned},
		{Config{TargetLatency: math.MaxInt64, MaxRequests: 1000}, 1000},
		{Config{}, 0},
	} {
		if err := w.gate.Reconfigure(c.config); err != nil || w.gate.Limit() != c.want {
			t.Errorf("%+v: Limit = %d, %v; want %d", c.config, w.gate.Limit(), err, c.want)
		}
	}
	if w.run(second); w.gate.InFlight() != 0 {
		t.Errorf("InFlight = %d after the old tickets were released", w.gate.InFlight())
	}
}

func TestANewRoutesFirstRequestsCountAsNew(t *testing.T) {
	w := newWorld(0)
	w.config.MaxRequests = 16
	w.aim(simTarget, simDeadline)
	w.run(time.Minute)
	w.gate.Limit() // this tick has had its review
	s := w.sleeper(fixed(100 * ms))
	for range 10 {
		w.send(s, nil)
	}
	w.run(20 * ms)
	w.steady(s, 1000, 6*ms)
	if o := w.outcome(period{0, w.now}); o.sent != 16 || o.refused > 0 {
		t.Error(o)
	}
}

func TestCrowdingFollowsAChangeOfGOMAXPROCS(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	w := newWorld(0)
	w.gate.processors = mustNew(t, Config{}).processors
	// Eight slow handlers and a queue for the CPU crowd one processor, and not four.
	for _, processors := range []int{4, 1} {
		runtime.GOMAXPROCS(processors)
		for range 8 {
			w.send(w.sleeper(fixed(100*ms)), nil)
		}
		w.admit(&request{path: "/work", sent: w.now - second})
		w.run(20 * ms)
		if limited := w.gate.Limit() != 0; limited != (processors == 1) {
			t.Errorf("with %d processors, limited = %v", processors, limited)
		}
		w.run(second)
	}
}
