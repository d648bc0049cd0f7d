package admission

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/valyala/fasthttp"
)

// Config describes a [Gate]. The zero Config admits everything.
type Config struct {
	// MaxRequests caps the total weight of the requests in flight. 0 means
	// no cap.
	MaxRequests int

	// OverloadStatusCode is the status of a refusal, from 400 to 599.
	// 0 means 503.
	OverloadStatusCode int

	// RetryAfter is sent with each refusal as a Retry-After header, rounded
	// up to whole seconds. 0 omits the header.
	RetryAfter time.Duration

	// TargetLatency is the time within which admitted requests should be
	// answered, waiting included. The gate refuses the load that would push
	// them past it. About half of the clients' timeout suits most services.
	// 0 turns this off.
	TargetLatency time.Duration

	// ExemptPaths lists the paths that are never counted or refused. Each is
	// exact, or ends in "/*" to cover everything below it. Nil means
	// "/health" and "/health/*"; an empty slice exempts nothing.
	//
	// Only the plain spelling of a path is exempt, with or without a query:
	// the same case, no escapes, no dot or empty segments, no scheme and
	// host, and no characters but letters, digits and "-._~/". The body, if
	// any, must have a declared length of at most 4 KiB. Any other request
	// is gated as usual.
	ExemptPaths []string

	// Weight returns the number of places that a request takes. Nil gives
	// each request one place, and so does a result below 1. A request that
	// is heavier than MaxRequests takes every place, and so runs alone.
	//
	// Weight, like the functions below, is called concurrently, and only
	// when the gate needs its answer. It must be quick, and may read the
	// request's head but not its body, which may not have arrived.
	Weight func(*fasthttp.RequestCtx) int

	// Route names the request's route, for TargetLatency. Nil, or a result
	// of "", uses the method and the path's shape, such as
	// "GET /users/*/orders". Names are shown to operators, so return constants.
	Route func(*fasthttp.RequestCtx) string

	// Client returns bytes that identify the request's sender, such as an API
	// key. They are hashed at once, and neither kept nor shown. Nil, or an
	// empty result, uses ctx.RemoteAddr, and for IPv6 its /64. It is called
	// only while TargetLatency is refusing requests like this one.
	Client func(*fasthttp.RequestCtx) []byte

	// Priority says which requests are refused first, under any limit. Nil
	// makes all Normal. Setting it keeps the last eighth of MaxRequests for
	// Critical requests, and the last quarter from Sheddable ones.
	Priority func(*fasthttp.RequestCtx) Priority
}

// Priority orders requests for refusal.
type Priority int8

// A value beyond these counts as the nearest of them.
const (
	Sheddable Priority = iota - 1 // refused first
	Normal                        // the zero value
	Critical                      // refused last
)

// settings is a checked Config in the form that requests use. It is immutable.
type settings struct {
	Config
	governor   *governor // nil without a TargetLatency
	retryAfter string    // empty omits the header
	exempt     exemptPaths
}

func (c Config) compile() (s *settings, err error) {
	s = &settings{Config: c}
	s.OverloadStatusCode = cmp.Or(c.OverloadStatusCode, fasthttp.StatusServiceUnavailable)
	switch {
	case c.MaxRequests < 0:
		return nil, fmt.Errorf("admission: MaxRequests is %d; want a positive count, or 0 for no limit", c.MaxRequests)
	case s.OverloadStatusCode < 400 || s.OverloadStatusCode > 599:
		return nil, fmt.Errorf("admission: OverloadStatusCode is %d; want 400 to 599, such as 503 or 429", s.OverloadStatusCode)
	case c.TargetLatency < 0:
		return nil, fmt.Errorf("admission: TargetLatency is %v; want a positive duration, or 0 for no target", c.TargetLatency)
	case c.RetryAfter < 0:
		return nil, fmt.Errorf("admission: RetryAfter is %v; want a positive duration, or 0 for no header", c.RetryAfter)
	case c.RetryAfter > 0:
		s.retryAfter = strconv.FormatInt(int64((c.RetryAfter-1)/time.Second)+1, 10)
	}
	s.exempt, err = compileExemptPaths(c.ExemptPaths)
	return s, err
}

// weigh returns the number of places that the request takes.
func (s *settings) weigh(ctx *fasthttp.RequestCtx) int64 {
	if s.Weight == nil {
		return 1
	}
	// Without a cap, the bound only keeps the sum of weights from overflowing.
	return min(max(1, int64(s.Weight(ctx))), cmp.Or(int64(s.MaxRequests), math.MaxInt32))
}

func (s *settings) prioritize(ctx *fasthttp.RequestCtx) Priority {
	if s.Priority == nil {
		return Normal
	}
	return min(max(s.Priority(ctx), Sheddable), Critical)
}

// reserve returns the places of MaxRequests that a request must leave for others.
// A suspect route leaves an eighth more, or it could fill them before it is limited.
func (s *settings) reserve(p Priority, r *route) int64 {
	var eighths int64
	if s.Priority != nil {
		eighths = int64(Critical - p)
	}
	if r != nil && p != Critical && r.suspect.Load() {
		eighths++
	}
	return eighths * int64((s.MaxRequests-1)/8+1)
}
