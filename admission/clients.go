package admission

import (
	"hash/maphash"
	"sync/atomic"

	"github.com/valyala/fasthttp"
)

// allowance is how far a request may go: in quarters of a limit, and in tenths of the target in a standing queue.
type allowance struct{ quarters, tenths int64 }

var sheddable, ordinary, modest, critical = allowance{3, 1}, allowance{4, 2}, allowance{8, 10}, allowance{12, 10}

// clients estimates how often each client has lately asked for something that
// is short. It is a count-min sketch, so no number of clients can fill it.
type clients struct {
	seed    maphash.Seed
	typical atomic.Int64 // the count of the client behind the average request
	counts  [512]atomic.Int32
}

// allow counts a request and gives its allowance. A client is modest if it asks far less
// often than those who cause the load, so a lone client never is.
func (c *clients) allow(client []byte, p Priority) allowance {
	const size = uint64(len(c.counts))
	hash := maphash.Bytes(c.seed, client)
	n := min(c.counts[hash%size].Add(1), c.counts[(hash+1+hash>>32%(size-1))%size].Add(1))
	switch {
	case p < Normal:
		return sheddable
	case p > Normal:
		return critical
	case 3*int64(n) <= c.typical.Load():
		return modest
	}
	return ordinary
}

// review halves every count that many times, and works out the typical one.
func (c *clients) review(halvings int64) {
	var sum, squares float64
	for i := range c.counts {
		if n := c.counts[i].Load(); n != 0 {
			left := float64(c.counts[i].Add(n>>halvings - n))
			sum, squares = sum+left, squares+left*left
		}
	}
	c.typical.Store(int64(squares / max(sum, 1)))
}

func (s *settings) identify(ctx *fasthttp.RequestCtx) []byte {
	if s.Client != nil {
		if id := s.Client(ctx); len(id) > 0 {
			return id
		}
	}
	if ip := ctx.RemoteIP(); ip.To4() == nil {
		return ip[:len(ip)/2] // an IPv6 host chooses the rest at will (RFC 8981)
	}
	return ctx.RemoteIP().To4()
}
