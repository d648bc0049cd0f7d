package upstream

import (
	"crypto/tls"
	"log/slog"
	"sync/atomic"

	"github.com/fastserve/fastserve/internal/ratelog"
)

// cacheLine keeps what every request writes apart from what it only reads.
const cacheLine = 64

type backend struct {
	// Immutable.
	target    Target
	name      string
	authority string
	log       *slog.Logger // has an allowance of its own, so that no backend's news hides another's
	meters    backendMeters
	sessions  tls.ClientSessionCache

	addrs   addressBook
	probing atomic.Bool
	kept    []*Conn // under Pool.mu: the idle connections that are bound to a Client, longest idle first

	// Written under Pool.mu, and read without it.
	health  atomic.Pointer[health] // see amend
	streak  atomic.Int32           // requests that have failed since one succeeded
	pooled  count                  // connections, but for streams: lent, idle or being made
	removed atomic.Bool
	habits  habits

	_       [cacheLine]byte
	running count // pooled places taken, by requests with a connection or about to have one
	streams count // the same for streams
	shelf   shelf
}

type count struct{ n atomic.Int32 }

func (c *count) get() int  { return int(c.n.Load()) }
func (c *count) add(n int) { c.n.Add(int32(n)) }

// addBelow adds one, unless the count has reached a limit that is on.
func (c *count) addBelow(limit int) bool {
	for n := c.n.Load(); !reached(int(n), limit); n = c.n.Load() {
		if c.n.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

func newBackend(p *Pool, t Target) *backend {
	b := &backend{target: t, name: t.String(), authority: t.Authority(), sessions: tls.NewLRUClientSessionCache(1)}
	b.log = ratelog.New(p.log.With("backend", b.name))
	b.health.Store(&health{trouble: Up})
	b.meters = newBackendMeters(p, b)
	return b
}

// unused counts the idle connections. The caller holds Pool.mu.
func (b *backend) unused() int { return b.shelf.offers() + len(b.kept) }

// places returns the count that a stream, or an ordinary request, is charged to.
func (b *backend) places(stream bool) *count {
	if stream {
		return &b.streams
	}
	return &b.running
}

// places returns how many streams, or ordinary requests, one backend may have at once.
func (o *Options) places(stream bool) int {
	switch {
	case stream:
		return o.MaxStreams
	case o.MaxConnections == 0 || reached(o.MaxConnections, o.MaxOpenRequests):
		return o.MaxOpenRequests
	}
	return o.MaxConnections
}

// enter takes a place, if there is one.
func (b *backend) enter(o *Options, stream bool) bool {
	return b.places(stream).addBelow(o.places(stream))
}

// overfull reports whether b has more pooled connections than it may.
func (b *backend) overfull(o *Options) bool {
	return b.removed.Load() || reached(b.pooled.get()-1, o.MaxConnections)
}

// choose returns the index of the backend that should take claim, or -1 if none has
// room. It needs no lock, so that room may be gone by the time it returns.
func (s *setup) choose(claim *Claim, now instant) int {
	best := -1
	wanted, limit := s.bestProspect(now), s.places(claim.Stream)
	i := int(s.last.Load())
	for range s.backends {
		if i++; i >= len(s.backends) {
			i = 0
		}
		b := s.backends[i]
		if reached(b.places(claim.Stream).get(), limit) || b.health.Load().prospect(now) != wanted {
			continue
		}
		if best < 0 || b.betterThan(s.backends[best], claim, wanted) {
			best = i
		}
	}
	return best
}

func (b *backend) betterThan(other *backend, claim *Claim, both prospect) bool {
	switch {
	case both == hopeless:
		return b.health.Load().failedAt < other.health.Load().failedAt
	case claim.After != nil && (claim.After.backend == b || claim.After.backend == other):
		return claim.After.backend == other
	default:
		return b.places(claim.Stream).get() < other.places(claim.Stream).get()
	}
}
