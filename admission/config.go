package admission

import (
	"cmp"
	"fmt"
	"math"
	"runtime"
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
	// Weight is called concurrently, and only while a limit or a target is
	// set. It must be quick, and may read the request's head but not its
	// body, which may not have arrived.
	Weight func(*fasthttp.RequestCtx) int
}

// settings is a checked Config in the form that requests use. It is immutable.
type settings struct {
	maxRequests int64
	governor    *governor // nil without a TargetLatency
	statusCode  int
	retryAfter  string // empty omits the header
	exempt      exemptPaths
	weight      func(*fasthttp.RequestCtx) int
}

func (c Config) compile() (*settings, error) {
	if err := checkMaxRequests(c.MaxRequests); err != nil {
		return nil, err
	}
	s := &settings{
		maxRequests: int64(c.MaxRequests),
		statusCode:  cmp.Or(c.OverloadStatusCode, fasthttp.StatusServiceUnavailable),
		weight:      c.Weight,
	}
	switch {
	case s.statusCode < 400 || s.statusCode > 599:
		return nil, fmt.Errorf("admission: OverloadStatusCode is %d; want 400 to 599, such as 503 or 429", s.statusCode)
	case c.TargetLatency < 0:
		return nil, fmt.Errorf("admission: TargetLatency is %v; want a positive duration, or 0 for no target", c.TargetLatency)
	case c.RetryAfter < 0:
		return nil, fmt.Errorf("admission: RetryAfter is %v; want a positive duration, or 0 for no header", c.RetryAfter)
	case c.RetryAfter > 0:
		s.retryAfter = strconv.FormatInt(int64((c.RetryAfter-1)/time.Second)+1, 10)
	}
	if c.TargetLatency > 0 {
		start := time.Now()
		s.governor = newGovernor(c.TargetLatency, func() int { return runtime.GOMAXPROCS(0) }, func() time.Duration { return time.Since(start) })
	}
	var err error
	if s.exempt, err = compileExemptPaths(c.ExemptPaths); err != nil {
		return nil, err
	}
	return s, nil
}

// weigh returns the number of places that the request takes.
func (s *settings) weigh(ctx *fasthttp.RequestCtx) int64 {
	if s.weight == nil {
		return 1
	}
	// Without a cap, the bound only keeps the sum of weights from overflowing.
	return min(max(1, int64(s.weight(ctx))), cmp.Or(s.maxRequests, math.MaxInt32))
}

func checkMaxRequests(n int) error {
	if n < 0 {
		return fmt.Errorf("admission: MaxRequests is %d; want a positive count, or 0 for no limit", n)
	}
	return nil
}
