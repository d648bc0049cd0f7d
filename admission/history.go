package admission

import (
	"math"
	"sync/atomic"
	"time"
)

const (
	witnesses    = 64 // the latencies that a route remembers
	minQueue     = 8  // fewer requests than this are no queue
	significance = 4  // the standard deviations that chance may explain
	pending      = -1 // the latency of a witness that met no queue and has yet to return
)

// history holds a route's usual latencies. Its witnesses are chosen as they
// arrive, since a sample of those that return would favour the quick.
type history struct {
	enlisted, enlistedAt atomic.Int64 // the number of witnesses so far, and the latest one's tick
	weight               atomic.Int64 // the latest one's
	latencies            [witnesses]atomic.Int64
}

func (h *history) forget() { h.enlisted.Store(0) }

// enter counts a request in, and makes it a witness if one is due. Routes may share a bottleneck, so while
// any may queue, all learn slowly. They do still learn, so an odd state that lasts and does no harm becomes the usual one.
func (r *route) enter(t *Ticket) {
	g, h := r.governor, &r.history
	others := r.admitted.Add(t.weight) - t.weight - r.ended.Load()
	n, tick, calm := h.enlisted.Load(), g.reviewed.Load(), g.surplus.Load() <= minQueue && g.limiter.limit.Load() == 0
	founder := n < witnesses && calm && (n < minQueue || others < minQueue*t.weight)
	since := tick - h.enlistedAt.Load()
	due := founder || since >= 4*ticksPerTarget || since >= ticksPerTarget/2 && calm && !r.suspect.Load()
	if !due || !h.enlisted.CompareAndSwap(n, n+1) {
		return
	}
	h.enlistedAt.Store(tick)
	h.weight.Store(t.weight)
	if t.witness, t.admittedAt = &h.latencies[n%witnesses], g.gate.now(); founder {
		t.witness.Store(pending)
	} else if n < witnesses {
		t.witness.Store(0)
	}
}

// unit returns the places that a request takes.
func (h *history) unit() float64 { return float64(max(h.weight.Load(), 1)) }

// forecast says what a route should hold if nothing queues.
type forecast struct {
	usual              time.Duration // the mean latency, or 0 if no witness has returned
	bare, likely, most float64       // places: by the witnesses that returned, with a margin, and the most that chance explains
}

// forecast works from the route's recent arrivals. If every request took as long
// as one witness, the route would hold just those that arrived within that time.
// The mean over the witnesses is the forecast, and their spread gives its error.
// A pending witness is taken to need half the horizon, as is one of a kind not yet seen.
// The first few witnesses may all be quick by chance, so their latencies are stretched a little.
func (r *route) forecast() forecast {
	var n, sum, squares float64
	var total, returned time.Duration
	h, tick := &r.history, r.governor.tick
	enlisted, unseen := h.enlisted.Load(), r.arrivals.growth(time.Duration(r.horizon.Load()/2), tick)
	bare := unseen // until a witness has returned
	for i := range min(enlisted, witnesses) {
		held, latency := unseen, time.Duration(h.latencies[i].Load())
		if latency > 0 {
			held, total, returned = r.arrivals.growth(latency+latency/time.Duration(4*enlisted+1), tick), total+latency, returned+1
			bare += (held - bare) / float64(returned)
		}
		if latency != 0 {
			n, sum, squares = n+1, sum+held, squares+held*held
		}
	}
	mean := sum / max(n, 1)
	variance := max(squares/max(n, 1)-mean*mean, 0)
	// Besides, each request runs on or not by chance. That variance is half the
	// mean gap between two witnesses, which is under 0.6 standard deviations.
	noise := math.Sqrt(variance/max(n, 1) + 0.6*math.Sqrt(variance)*h.unit())
	likely := mean + h.unit()
	return forecast{total / max(returned, 1), bare, likely + noise, likely + significance*noise + max(unseen-mean, 0)/(n+1)}
}
