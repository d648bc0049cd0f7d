// Package admission refuses the requests that a server has no room for.
package admission

import (
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
)

// Gate admits or refuses requests. It is safe for concurrent use.
type Gate struct {
	settings atomic.Pointer[settings]
	inFlight atomic.Int64
}

// New returns a gate, or an error naming the field of c that is out of range.
func New(c Config) (*Gate, error) {
	g := new(Gate)
	if err := g.Reconfigure(c); err != nil {
		return nil, err
	}
	return g, nil
}

// Reconfigure replaces the whole configuration.
func (g *Gate) Reconfigure(c Config) error {
	s, err := c.compile()
	if err != nil {
		return err
	}
	g.settings.Store(s)
	return nil
}

// SetMaxRequests changes Config.MaxRequests alone.
func (g *Gate) SetMaxRequests(n int) error {
	if err := checkMaxRequests(n); err != nil {
		return err
	}
	for {
		old := g.settings.Load()
		s := *old
		s.maxRequests = int64(n)
		if g.settings.CompareAndSwap(old, &s) {
			return nil
		}
	}
}

// Limit returns the limit in force, or 0 if there is none.
func (g *Gate) Limit() int { return int(g.settings.Load().maxRequests) }

// InFlight returns the total weight of the tickets not yet released.
func (g *Gate) InFlight() int { return int(g.inFlight.Load()) }

// Admit decides on a request whose head has been parsed.
func (g *Gate) Admit(ctx *fasthttp.RequestCtx, waited time.Duration) (Ticket, Verdict) {
	s := g.settings.Load()
	switch {
	case s.maxRequests == 0 && s.target == 0:
		return Ticket{}, Admitted
	case s.exempt.match(ctx):
		return Ticket{}, Exempt
	case s.target > 0 && waited > s.target/2:
		return Ticket{}, TooLate
	case s.maxRequests == 0:
		return Ticket{}, Admitted
	}
	weight := int64(1)
	if s.weight != nil {
		weight = min(max(1, int64(s.weight(ctx))), s.maxRequests)
	}
	for {
		n := g.inFlight.Load()
		if weight > s.maxRequests-n {
			return Ticket{}, OverLimit
		}
		if g.inFlight.CompareAndSwap(n, n+weight) {
			return Ticket{gate: g, weight: weight}, Admitted
		}
	}
}

// Refuse writes the overload reply.
func (g *Gate) Refuse(ctx *fasthttp.RequestCtx) {
	s := g.settings.Load()
	ctx.SetStatusCode(s.statusCode)
	ctx.SetContentType("application/json")
	if s.retryAfter != "" {
		ctx.Response.Header.Set(fasthttp.HeaderRetryAfter, s.retryAfter)
	}
	ctx.SetBodyString(`{"error":"server overloaded"}`)
}

// Middleware puts next behind the gate.
func (g *Gate) Middleware(next fasthttp.RequestHandler) fasthttp.RequestHandler {
	return func(ctx *fasthttp.RequestCtx) {
		ticket, verdict := g.Admit(ctx, 0)
		if verdict.Refused() {
			g.Refuse(ctx)
			return
		}
		defer ticket.Release(0)
		next(ctx)
	}
}

// Verdict is a gate's decision on one request.
type Verdict uint8

// The verdicts.
const (
	Admitted Verdict = iota
	Exempt
	OverLimit
	TooLate
)

// Refused reports whether the request must get the overload reply.
func (v Verdict) Refused() bool { return v >= OverLimit }

// Ticket is an admitted request's place. The zero Ticket holds nothing.
type Ticket struct {
	gate   *Gate
	weight int64
}

// Release gives the place back.
func (t *Ticket) Release(handlerTime time.Duration) {
	if t.gate != nil {
		t.gate.inFlight.Add(-t.weight)
		t.gate = nil
	}
}
