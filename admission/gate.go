package admission

import (
	"runtime"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
)

// Gate admits or refuses requests. Make one with [New]. It is safe for
// concurrent use.
type Gate struct {
	settings      atomic.Pointer[settings]
	now           func() time.Duration // monotonic; immutable
	processors    func() int           // asked each time, since Go follows a container's CPU limit; immutable
	sheddingUntil atomic.Int64         // a time on the clock
	_             cacheLinePad         // writes to inFlight must not evict settings from other cores
	inFlight      atomic.Int64
	_             cacheLinePad
}

type cacheLinePad [64]byte

// New returns a gate, or an error naming the field of c that is out of range.
func New(c Config) (*Gate, error) {
	start := time.Now()
	g := &Gate{
		now:        func() time.Duration { return time.Since(start) },
		processors: func() int { return runtime.GOMAXPROCS(0) },
	}
	if err := g.Reconfigure(c); err != nil {
		return nil, err
	}
	return g, nil
}

// Reconfigure replaces the whole configuration, or returns an error and
// changes nothing.
//
// Requests in flight keep their places, so after a limit is lowered the gate
// refuses until enough of them have finished. Those admitted while neither
// MaxRequests nor TargetLatency was set hold no place. What the gate has
// learned about the load is kept unless TargetLatency changes.
func (g *Gate) Reconfigure(c Config) error {
	s, err := c.compile()
	if err != nil {
		return err
	}
	if old := g.settings.Load(); old != nil && old.TargetLatency == c.TargetLatency {
		s.governor = old.governor
	} else if c.TargetLatency > 0 {
		s.governor = newGovernor(g, c.TargetLatency)
	}
	g.settings.Store(s)
	return nil
}

// SetMaxRequests is [Gate.Reconfigure] for Config.MaxRequests alone.
func (g *Gate) SetMaxRequests(n int) error {
	if _, err := (Config{MaxRequests: n}).compile(); err != nil {
		return err
	}
	for {
		old := g.settings.Load()
		s := *old
		s.MaxRequests = n
		if g.settings.CompareAndSwap(old, &s) {
			return nil
		}
	}
}

// Admit decides on a request. It is for servers; applications use
// [Gate.Middleware].
//
// The request's head must be parsed, and its body need not have been read.
// waited is how long the request has been ready to run, or 0 if that is not
// known. If the verdict is a refusal, answer with [Gate.Refuse]. Otherwise run
// the handler and release the ticket, however the handler ends.
func (g *Gate) Admit(ctx *fasthttp.RequestCtx, waited time.Duration) (Ticket, Verdict) {
	s := g.settings.Load()
	gov := s.governor
	switch {
	case s.MaxRequests == 0 && gov == nil:
		return Ticket{}, Admitted
	case s.exempt.match(ctx):
		return Ticket{}, Exempt
	}

	priority, weight, verdict := s.prioritize(ctx), s.weigh(ctx), Admitted
	var r *route
	if gov != nil {
		r = gov.routes.find(ctx, s.Route)
		verdict = gov.judge(ctx, s, r, priority, weight, waited)
	}
	if verdict.Refused() || !g.take(weight, int64(s.MaxRequests), s.reserve(priority, r)) {
		extend(&g.sheddingUntil, g.now()+sheddingLinger, sheddingLinger/100)
		return Ticket{}, max(verdict, OverLimit)
	}
	ticket := Ticket{gate: g, weight: weight, route: r}
	if r != nil {
		r.enter(&ticket)
	}
	return ticket, Admitted
}

// take claims places under a limit, if there is one. An empty gate reserves none.
func (g *Gate) take(weight, limit, reserve int64) bool {
	// Adding first and undoing on failure would be shorter, but the overshoot
	// could refuse a lighter request that fits.
	for {
		n := g.inFlight.Load()
		if limit != 0 && n != 0 && weight > limit-reserve-n {
			return false
		}
		if g.inFlight.CompareAndSwap(n, n+weight) {
			return true
		}
	}
}

// Exempts reports whether Config.ExemptPaths covers the request. It lets a server
// spare the same requests from limits of its own.
func (g *Gate) Exempts(ctx *fasthttp.RequestCtx) bool {
	return g.settings.Load().exempt.match(ctx)
}

// Urgent reports whether the request is exempt or Critical. It lets a server that is short of CPU run those first.
func (g *Gate) Urgent(ctx *fasthttp.RequestCtx) bool {
	return g.Exempts(ctx) || g.settings.Load().prioritize(ctx) == Critical
}

// Refuse writes the overload reply: Config.OverloadStatusCode, Retry-After if
// it is set, and the JSON body {"error":"server overloaded"}. Other headers
// already on the response stay, and so does the connection.
func (g *Gate) Refuse(ctx *fasthttp.RequestCtx) {
	s := g.settings.Load()
	ctx.SetStatusCode(s.OverloadStatusCode)
	ctx.SetContentType("application/json")
	if s.retryAfter != "" {
		ctx.Response.Header.Set(fasthttp.HeaderRetryAfter, s.retryAfter)
	}
	ctx.SetBodyString(`{"error":"server overloaded"}`)
}

// Middleware puts next behind the gate. A request holds its place until next
// returns or panics; a reply stream or a hijacked connection that outlives
// next holds none.
//
// Do not use it under a server that has the same gate, or each request is
// counted twice.
func (g *Gate) Middleware(next fasthttp.RequestHandler) fasthttp.RequestHandler {
	return func(ctx *fasthttp.RequestCtx) {
		ticket, verdict := g.Admit(ctx, 0)
		switch {
		case verdict.Refused():
			g.Refuse(ctx)
		case ticket.route == nil: // nothing would use the handler's time
			defer ticket.Release(0)
			next(ctx)
		default:
			start, status := g.now(), fasthttp.StatusInternalServerError // unless next returns in time
			defer func() { ticket.Finish(max(g.now()-start, 1), status) }()
			if next(ctx); ctx.LastTimeoutErrorResponse() == nil {
				status = ctx.Response.StatusCode()
			}
		}
	}
}
