package admission

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"
)

// sheddingLinger keeps Shedding from flapping between one refusal and the next.
const sheddingLinger = 5 * time.Second

// Limit returns the concurrency limit in force: the lower of MaxRequests and
// the limit that TargetLatency has led to, which the limited routes share.
// It is 0 if there is neither.
func (g *Gate) Limit() int {
	s := g.settings.Load()
	if gov := s.governor; gov != nil {
		gov.advance() // or a limit would outlast the traffic
		if n := gov.limiter.limit.Load(); n != 0 && n < int64(cmp.Or(s.MaxRequests, math.MaxInt)) {
			return int(n)
		}
	}
	return s.MaxRequests
}

// InFlight returns the number of places taken. Exempt requests take none, and
// nor does any request while neither MaxRequests nor TargetLatency is set.
func (g *Gate) InFlight() int {
	return int(min(g.inFlight.Load(), math.MaxInt))
}

// Shedding reports whether the gate has refused a request, for any reason, in
// the last five seconds. Poll it to learn when an overload starts and ends.
func (g *Gate) Shedding() bool {
	return int64(g.now()) < g.sheddingUntil.Load()
}

// RouteLimit describes a route that TargetLatency is limiting.
type RouteLimit struct {
	// Route is a name from Config.Route, a shape such as "GET /users/*", or
	// "other". A shape is shown only once the handler has answered it with a
	// status below 400, and has at most 80 letters, digits, spaces and "-_/*".
	Route    string
	Limit    int // the places that it may take; limited routes also share Gate.Limit
	InFlight int // the places that it holds
}

// LimitedRoutes returns the routes that are limited now, sorted by name: at
// most 64, and each name once. It allocates.
func (g *Gate) LimitedRoutes() []RouteLimit {
	gov := g.settings.Load().governor
	if gov == nil {
		return nil
	}
	gov.advance()
	gov.routes.mu.Lock()
	defer gov.routes.mu.Unlock()
	byName := map[string]RouteLimit{}
	for r := range gov.limiter.members {
		name := r.label()
		limit := min(int64(byName[name].Limit)+r.limit.Load(), gov.limiter.limit.Load())
		byName[name] = RouteLimit{name, int(min(limit, math.MaxInt)), byName[name].InFlight + int(r.inFlight())}
	}
	return slices.SortedFunc(maps.Values(byName), func(a, b RouteLimit) int { return cmp.Compare(a.Route, b.Route) })
}
