package admission

import (
	"math"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
)

// Gate admits or refuses requests. Make one with [New]. It is safe for
// concurrent use.
type Gate struct {
	settings atomic.Pointer[settings]
	_        cacheLinePad // writes to inFlight must not evict settings from other cores
	inFlight atomic.Int64
	_        cacheLinePad
}

type cacheLinePad [64]byte

// New returns a gate, or an error naming the field of c that is out of range.
func New(c Config) (*Gate, error) {
	g := new(Gate)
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
	if old := g.settings.Load(); old != nil && old.governor != nil && old.governor.target == c.TargetLatency {
		s.governor = old.governor
	}
	g.settings.Store(s)
	return nil
}

// SetMaxRequests is [Gate.Reconfigure] for Config.MaxRequests alone.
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

// Limit returns the concurrency limit in force: the lower of MaxRequests and
// the limit that TargetLatency has led to. It is 0 if there is neither.
func (g *Gate) Limit() int {
	s := g.settings.Load()
	if s.governor != nil {
		if n := s.governor.limiter.inForce(g.inFlight.Load()); n != 0 && (s.maxRequests == 0 || n < s.maxRequests) {
			return int(min(n, math.MaxInt))
		}
	}
	return int(s.maxRequests)
}

// InFlight returns the number of places taken. Exempt requests take none, and
// nor does any request while neither MaxRequests nor TargetLatency is set.
func (g *Gate) InFlight() int {
	return int(min(g.inFlight.Load(), math.MaxInt))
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
	case s.maxRequests == 0 && gov == nil:
		return Ticket{}, Admitted
	case s.exempt.match(ctx):
		return Ticket{}, Exempt
	case gov != nil && gov.shedder.tooLate(waited):
		return Ticket{}, TooLate
	}

	weight := s.weigh(ctx)
	// Adding first and undoing on failure would be shorter, but the overshoot
	// could refuse a lighter request that fits.
	for {
		n := g.inFlight.Load()
		if s.maxRequests != 0 && weight > s.maxRequests-n || gov != nil && !gov.hasRoom(n) {
			return Ticket{}, OverLimit
		}
		if g.inFlight.CompareAndSwap(n, n+weight) {
			return Ticket{gate: g, governor: gov, weight: weight, entry: gov.enter(n + weight)}, Admitted
		}
	}
}

// Exempts reports whether Config.ExemptPaths covers the request. It lets a server
// spare the same requests from limits of its own.
func (g *Gate) Exempts(ctx *fasthttp.RequestCtx) bool {
	return g.settings.Load().exempt.match(ctx)
}

// Refuse writes the overload reply: Config.OverloadStatusCode, Retry-After if
// it is set, and the JSON body {"error":"server overloaded"}. Other headers
// already on the response stay, and so does the connection.
func (g *Gate) Refuse(ctx *fasthttp.RequestCtx) {
	s := g.settings.Load()
	ctx.SetStatusCode(s.statusCode)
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
			return
		case ticket.governor == nil: // nothing would use the handler's time
			defer ticket.Release(0)
		default:
			start := time.Now()
			defer func() { ticket.Release(max(time.Since(start), 1)) }()
		}
		next(ctx)
	}
}
