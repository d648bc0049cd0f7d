package admission

import (
	"math"
	"sync/atomic"
	"time"
)

const (
	witnesses    = 64 // the latencies that a route remembers
	minQueue     = 8  // fewer requests than this are no queue
	significance = 3  // the standard deviations that chance may explain
	pending      = -1 // the latency of a witness that met no queue and has yet to return
)

// history holds a route's usual latencies. Its witnesses are chosen as they
// arrive, since a sample of those that return would favour the quick.
type history struct {
	wanted      atomic.Bool
	enlisted    atomic.Int64
	weight      atomic.Int64 // the latest witness's
	latencies   [witnesses]atomic.Int64
	recruitedAt time.Duration // under table.mu
}

func (h *history) forget() {
	for i := range h.latencies {
		h.latencies[i].Store(0)
	}
	h.enlisted.Store(0)
}

// recruit asks for a witness if one is due. An odd state that lasts and does no harm becomes the usual one, slowly.
func (h *history) recruit(now, target time.Duration, asLikely bool) {
	if since := now - h.recruitedAt; since >= 4*target || asLikely && since >= target/2 {
		h.recruitedAt = now
		h.wanted.Store(true)
	}
}

// enlist returns the place for the latency of a request that found others in flight, or nil if it is no witness.
func (h *history) enlist(weight, others int64, uneasy bool) *atomic.Int64 {
	n := h.enlisted.Load()
	founder := n < witnesses && !uneasy && (n < minQueue || others < minQueue*weight)
	if !founder && !h.wanted.Load() || !h.enlisted.CompareAndSwap(n, n+1) {
		return nil
	}
	h.wanted.Store(false)
	h.weight.Store(weight)
	if founder {
		h.latencies[n].Store(pending)
	}
	return &h.latencies[n%witnesses]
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
	var n, sum, squares, bare float64
	var total, returned time.Duration
	h, tick := &r.history, r.governor.tick
	unseen := r.arrivals.growth(time.Duration(r.horizon.Load()/2), tick)
	for i := range h.latencies {
		held, latency := unseen, time.Duration(h.latencies[i].Load())
		if latency > 0 {
			held, total, returned = r.arrivals.growth(latency+latency/time.Duration(4*h.enlisted.Load()+1), tick), total+latency, returned+1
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
	if returned == 0 {
		bare = unseen
	}
	return forecast{total / max(returned, 1), bare, likely + noise, likely + significance*noise + max(unseen-mean, 0)/(n+1)}
}
