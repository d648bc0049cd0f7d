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
	seed   maphash.Seed
	recent atomic.Int64 // the sum of the counts that about the last 16 requests found
	counts [512]atomic.Int32
}

// allow counts a request and gives its allowance. A client is modest if it asks far less
// often than those who cause the load, so a lone client never is.
func (c *clients) allow(client []byte, p Priority) allowance {
	const size = uint64(len(c.counts))
	hash := maphash.Bytes(c.seed, client)
	n := min(c.counts[hash%size].Add(1), c.counts[(hash+1+hash>>32%(size-1))%size].Add(1))
	typical := c.recent.Add(int64(n)-c.recent.Load()/16) / 16
	switch {
	case p < Normal:
		return sheddable
	case p > Normal:
		return critical
	case 3*int64(n) <= typical:
		return modest
	}
	return ordinary
}

// fade halves every count that many times.
func (c *clients) fade(halvings int64) {
	for i := 0; halvings > 0 && i < len(c.counts); i++ {
		c.counts[i].Store(c.counts[i].Load() >> halvings)
	}
	c.recent.Store(c.recent.Load() >> halvings)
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
