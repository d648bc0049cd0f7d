package overload

import (
	"fmt"
	"math/rand/v2"
	"time"
)

// Lengths, in multiples of the harness's duration, which is a second by default.
const (
	warmUp = 5 // of healthy load, which is not counted
	brief  = 10
	minute = 60
)

// A flow is the requests of one client.
type flow struct {
	paths        []string // taken in turn
	client       byte
	before, rate float64 // requests a second, during the warm-up and after it
	batch        int     // if not 0, they come this many at a time and evenly spaced, and otherwise at random
}

// instants returns when the flow's requests are due. They depend on the seed alone.
func (f flow) instants(seed uint64, warm, length time.Duration) (due []time.Duration) {
	random := rand.New(rand.NewPCG(seed, 0))
	fill := func(from, until time.Duration, rate float64) {
		for at := from; at < until; {
			gap := float64(f.batch)
			if f.batch == 0 {
				gap = random.ExpFloat64()
			}
			for range max(1, f.batch) {
				due = append(due, at)
			}
			at += time.Duration(gap / rate * float64(time.Second))
		}
	}
	fill(0, warm, f.before)
	fill(warm, warm+length, f.rate)
	return due
}

type workload struct {
	name, title      string
	flows            []flow // othersAnswered is of all but the first
	capacity         float64
	deadline, target time.Duration
	warmUp, length   int // in multiples of the harness's duration
	measures         []measure
}

// waiting returns the workloads whose handlers wait, mostly for a dependency with eight places.
func waiting() []workload {
	at := func(path string, before, rate float64) flow {
		return flow{paths: []string{path}, before: before, rate: rate}
	}
	of := func(name, title string, capacity float64, measures []measure, flows ...flow) workload {
		return workload{name, title, flows, capacity, time.Second, 500 * time.Millisecond, warmUp, brief, measures}
	}
	slow := func(name, title, path string) workload {
		const capacity = 8 / 0.3
		w := of(name, title, capacity, []measure{firstGoodput, wholeGoodput}, at(path, capacity/2, 10*capacity))
		w.deadline, w.target, w.length = 2*time.Second, time.Second, minute
		return w
	}
	const orders = "/orders?work=queue&ms=100"
	goodput, shared, healthy := []measure{firstGoodput}, []measure{othersAnswered, firstGoodput}, []measure{allRefused}

	spread := flow{before: 200, rate: 1200}
	for i := range 20 {
		spread.paths = append(spread.paths, fmt.Sprintf("/table-%c/%d?work=sql&ms=20", 'a'+i, 1000+i))
	}
	greedy := []flow{at(orders, 10, 800)}
	for client := range byte(3) {
		greedy = append(greedy, flow{paths: []string{orders}, client: 1 + client, before: 10, rate: 10})
	}
	slowSurge := of("slow-surge", "Healthy: 20/s leaps to 200/s, 700 ms", 0, healthy, at("/sleep?ms=700", 20, 200))
	slowSurge.deadline = 3 * time.Second

	return []workload{ // the longest first, so that the others run beside them
		slow("8x300", "8 x 300 ms at 10x", "/orders?work=queue&ms=300"),
		slow("give-up", "The same, and handlers give up at the deadline", "/orders?work=queue&ms=300&patience=2000"),
		of("8x100", "8 x 100 ms at 10x", 80, goodput, at(orders, 40, 800)),
		of("neighbour", "A route at 500/s beside 8 x 100 ms at 5x", 80, shared[:1], at(orders, 40, 400), at("/plaintext", 500, 500)),
		of("hang", "A route at 500/s beside a hung one at 200/s", 0, shared[:1], at("/orders?work=hang&ms=100", 200, 200), at("/plaintext", 500, 500)),
		of("greedy", "Three clients at 10/s beside one at 10x", 80, shared, greedy...),
		of("critical", "Critical requests at 20/s among 10x", 80, shared, at(orders, 20, 780), at("/critical?work=queue&ms=100", 20, 20)),
		of("burst", "Healthy: 50 at once each second, 100 ms", 0, healthy, flow{paths: []string{"/sleep?ms=100"}, before: 50, rate: 50, batch: 50}),
		of("surge", "Healthy: 80/s leaps to 800/s, 50 ms", 0, healthy, at("/sleep?ms=50", 80, 800)),
		slowSurge,
		of("routes", "The SQL pool at 3x, over 20 routes", 400, goodput, spread),
		of("sql", "`database/sql`, 8 x log-normal 20 ms, at 10x", 400, goodput, at("/orders?work=sql&ms=20", 200, 4000)),
	}
}

// computing returns the workloads whose handlers keep the CPU busy. Their capacity
// is measured, and there is no warm-up, so the load meets a gate that has learned nothing.
func computing() []workload {
	of := func(ms int) workload {
		return workload{
			name: fmt.Sprintf("cpu-%dms", ms), title: fmt.Sprintf("%d ms of CPU", ms),
			flows:    []flow{{paths: []string{fmt.Sprint("/cpu?ms=", ms)}, batch: 1}},
			deadline: 500 * time.Millisecond, target: 250 * time.Millisecond, length: 5, measures: []measure{wholeGoodput},
		}
	}
	return []workload{of(2), of(20)}
}
