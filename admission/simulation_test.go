package admission

import (
	"container/heap"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/valyala/fasthttp"
)

const (
	ms     = time.Millisecond
	second = time.Second

	simTarget   = 250 * ms
	simDeadline = 500 * ms // the clients' timeout
)

// world is a discrete-event simulation of clients, a gate and a service. The
// same seed gives the same run.
type world struct {
	gate   *Gate
	rand   *rand.Rand
	now    time.Duration
	events events
	nextID int
	log    []*request
	ctx    fasthttp.RequestCtx

	config   Config
	deadline time.Duration
	asking   *request // the one at the gate
}

type request struct {
	path     string
	client   byte
	priority Priority
	status   int
	patience time.Duration // after which its handler gives up; 0 is never
	excuse   int           // the status that it then gives

	sent    time.Duration
	latency time.Duration // 0 until it is answered
	refused bool
	gaveUp  bool
	then    func() // called once it is answered or refused; may be nil
}

type event struct {
	at time.Duration
	id int // orders simultaneous events
	do func()
}

type events []event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e events) Less(i, j int) bool {
	return e[i].at < e[j].at || e[i].at == e[j].at && e[i].id < e[j].id
}
func (e *events) Push(x any) { *e = append(*e, x.(event)) }
func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}

func newWorld(seed uint64) *world {
	w := &world{rand: rand.New(rand.NewPCG(seed, 0))}
	w.gate = &Gate{now: func() time.Duration { return w.now }, processors: func() int { return 1 }}
	w.config.Client = func(*fasthttp.RequestCtx) []byte { return []byte{w.asking.client} }
	w.aim(simTarget, simDeadline)
	return w
}

// aim sets the gate's target and the clients' timeout, and applies w.config.
func (w *world) aim(target, deadline time.Duration) {
	w.config.TargetLatency, w.deadline = target, deadline
	if err := w.gate.Reconfigure(w.config); err != nil {
		panic(err)
	}
}

// heedPriorities has the gate read the requests' priorities.
func (w *world) heedPriorities() {
	w.config.Priority = func(*fasthttp.RequestCtx) Priority { return w.asking.priority }
	w.aim(w.config.TargetLatency, w.deadline)
}

func (w *world) after(d time.Duration, do func()) {
	w.nextID++
	heap.Push(&w.events, event{w.now + d, w.nextID, do})
}

// run advances the clock by d.
func (w *world) run(d time.Duration) {
	end := w.now + d
	for len(w.events) > 0 && w.events[0].at <= end {
		e := heap.Pop(&w.events).(event)
		w.now = e.at
		e.do()
	}
	w.now = end
}

// admit asks the gate. It returns the function that ends the handler, or nil
// after a refusal.
func (w *world) admit(r *request) (finish func()) {
	if w.asking = r; string(w.ctx.Path()) != r.path {
		w.ctx.URI().SetPath(r.path)
	}
	ticket, verdict := w.gate.Admit(&w.ctx, w.now-r.sent)
	start := w.now
	finish = func() {
		if r.latency != 0 {
			return // the handler gave up
		}
		ticket.Finish(w.now-start, r.status)
		r.latency = w.now - r.sent
		if r.then != nil {
			r.then()
		}
	}
	if r.refused = verdict.Refused(); r.refused {
		finish()
		return nil
	}
	if r.patience != 0 {
		w.after(r.patience, func() {
			if r.latency == 0 {
				r.status, r.gaveUp = r.excuse, true
				finish()
			}
		})
	}
	return finish
}

// Clients.

// period is a stretch of the simulation's clock.
type period struct{ from, to time.Duration }

func (w *world) send(s service, then func()) {
	r := &request{path: "/work", status: fasthttp.StatusOK, sent: w.now, then: then}
	w.log = append(w.log, r)
	s(r)
}

// offer sends requests for d, whatever becomes of them, with gaps drawn from gap.
func (w *world) offer(s service, gap duration, d time.Duration) period {
	p := period{w.now, w.now + d}
	for w.now < p.to {
		w.send(s, nil)
		w.run(gap())
	}
	return p
}

// steady offers rate requests a second, evenly spaced.
func (w *world) steady(s service, rate float64, d time.Duration) period {
	return w.offer(s, fixed(time.Duration(1e9/rate)), d)
}

// poisson offers rate requests a second, at random moments.
func (w *world) poisson(s service, rate float64, d time.Duration) period {
	return w.offer(s, w.exponential(time.Duration(1e9/rate)), d)
}

// meanwhile is poisson in the background: it does not advance the clock.
func (w *world) meanwhile(s service, rate float64, d time.Duration) {
	end, gap := w.now+d, w.exponential(time.Duration(1e9/rate))
	var next func()
	next = func() {
		if w.now < end {
			w.send(s, nil)
			w.after(gap(), next)
		}
	}
	w.after(gap(), next)
}

// closedLoop runs n clients that each send again shortly after every reply.
func (w *world) closedLoop(s service, n int, d time.Duration) period {
	p := period{w.now, w.now + d}
	var again func()
	again = func() {
		if w.now < p.to {
			w.send(s, func() { w.after(w.uniform(ms, 50*ms)(), again) })
		}
	}
	for range n {
		again()
	}
	w.run(d)
	return p
}

// Durations.

type duration func() time.Duration

func fixed(d time.Duration) duration { return func() time.Duration { return d } }

func (w *world) uniform(low, high time.Duration) duration {
	return func() time.Duration { return low + time.Duration(w.rand.Int64N(int64(high-low))) }
}

func (w *world) exponential(mean time.Duration) duration {
	return func() time.Duration { return 1 + time.Duration(w.rand.ExpFloat64()*float64(mean)) }
}

func (w *world) logNormal(median time.Duration) duration {
	return func() time.Duration { return time.Duration(math.Exp(w.rand.NormFloat64()) * float64(median)) }
}

// about varies d by a tenth either way.
func (w *world) about(d time.Duration) duration { return w.uniform(d-d/10, d+d/10) }

// Services.

type service func(*request)

func (s service) with(change func(*request)) service {
	return func(r *request) { change(r); s(r) }
}

func (s service) at(path string) service   { return s.with(func(r *request) { r.path = path }) }
func (s service) from(client byte) service { return s.with(func(r *request) { r.client = client }) }
func (s service) as(p Priority) service    { return s.with(func(r *request) { r.priority = p }) }

// givingUp has handlers answer with status after d, while their dependency works on.
func (s service) givingUp(d time.Duration, status int) service {
	return s.with(func(r *request) { r.patience, r.excuse = d, status })
}

// spread sends each request to one of n routes.
func (w *world) spread(n int, s service) service {
	return s.with(func(r *request) { r.path = madeUpPath(w.rand.IntN(n)) })
}

// madeUpPath returns a path of a different shape for each i.
func madeUpPath(i int) string {
	path := []byte("/x")
	for ; i > 0; i /= 26 {
		path = append(path, 'a'+byte(i%26))
	}
	return string(path)
}

// sleeper has no limit to its capacity.
func (w *world) sleeper(work duration) service {
	return func(r *request) {
		if finish := w.admit(r); finish != nil {
			w.after(work(), finish)
		}
	}
}

// mix sends a share of the requests to a, and the rest to b.
func (w *world) mix(share float64, a, b service) service {
	return func(r *request) {
		if w.rand.Float64() < share {
			a(r)
		} else {
			b(r)
		}
	}
}

// pool is a dependency that serves its waiters in order.
func (w *world) pool(places int, work duration) service {
	return w.poolPicking(places, work, func(int) int { return 0 })
}

// poolPicking is a dependency where pick chooses which of n waiters goes next.
func (w *world) poolPicking(places int, work duration, pick func(n int) int) service {
	var waiting []func()
	var serve func()
	serve = func() {
		if places == 0 || len(waiting) == 0 {
			return
		}
		i := pick(len(waiting))
		finish := waiting[i]
		waiting = slices.Delete(waiting, i, i+1)
		places--
		w.after(work(), func() { places++; finish(); serve() })
	}
	return func(r *request) {
		if finish := w.admit(r); finish != nil {
			waiting = append(waiting, finish)
			serve()
		}
	}
}

// cpu is one core. Requests wait in a queue before they reach the gate, and
// the queue takes turns with the handlers that outlasted their time slice.
func (w *world) cpu(work duration) service {
	var (
		ready    []*request
		runnable []func()
		running  bool
	)
	var next, takeReady func()
	next = func() {
		if running = len(runnable) > 0; running {
			turn := runnable[0]
			runnable = runnable[1:]
			turn()
		}
	}
	var compute func(left time.Duration, finish func())
	compute = func(left time.Duration, finish func()) {
		w.after(min(left, timeSlice), func() {
			if left > timeSlice {
				runnable = append(runnable, func() { compute(left-timeSlice, finish) })
			} else {
				finish()
			}
			next()
		})
	}
	takeReady = func() {
		for len(ready) > 0 {
			r := ready[0]
			ready = ready[1:]
			if finish := w.admit(r); finish != nil {
				if len(ready) > 0 {
					runnable = append(runnable, takeReady)
				}
				compute(work(), finish)
				return
			}
		}
		next()
	}
	return func(r *request) {
		if ready = append(ready, r); len(ready) == 1 {
			runnable = append(runnable, takeReady)
		}
		if !running {
			next()
		}
	}
}

// Results.

// outcome is what became of the requests sent in a period.
type outcome struct {
	sent, refused, timedOut int
	goodput                 float64 // replies within the deadline, per second
	throughput              float64 // replies, however late, per second
	median                  time.Duration
}

// outcome lets the requests in flight finish, and sums up those sent in p.
func (w *world) outcome(p period) outcome {
	return w.outcomeOf(p, func(*request) bool { return true })
}

func onPath(path string) func(*request) bool { return func(r *request) bool { return r.path == path } }

// successes returns the percentage of requests that were answered in time.
func (o outcome) successes() float64 {
	return 100 * float64(o.sent-o.refused-o.timedOut) / float64(o.sent)
}

func (w *world) outcomeOf(p period, counts func(*request) bool) outcome {
	w.run(time.Minute)
	var o outcome
	var latencies []time.Duration
	for _, r := range w.log {
		if r.sent < p.from || r.sent >= p.to || !counts(r) {
			continue
		}
		o.sent++
		if r.refused {
			o.refused++
			continue
		}
		if r.latency == 0 || r.gaveUp || r.latency > w.deadline {
			o.timedOut++
		}
		latencies = append(latencies, r.latency)
	}
	seconds := (p.to - p.from).Seconds()
	o.goodput = float64(o.sent-o.refused-o.timedOut) / seconds
	o.throughput = float64(o.sent-o.refused) / seconds
	if slices.Sort(latencies); len(latencies) > 0 {
		o.median = latencies[len(latencies)/2]
	}
	return o
}

func (o outcome) String() string {
	return fmt.Sprintf("sent %d, refused %d, timed out %d, %.0f/s in time of %.0f/s, median %v",
		o.sent, o.refused, o.timedOut, o.goodput, o.throughput, o.median.Round(ms))
}

// skip leaves out the start of a period.
func (p period) skip(d time.Duration) period { return period{p.from + d, p.to} }
