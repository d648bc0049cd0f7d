package upstream

import (
	"crypto/tls"
	"log/slog"
	"sync/atomic"

	"github.com/fastserve/fastserve/internal/ratelog"
)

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
	health

	// Under Pool.mu.
	running int     // pooled places taken, by requests with a connection or making one
	streams int     // the same for streams
	idle    []*Conn // longest idle first
	kept    []*Conn // the same, of those that are bound to a Client
	removed bool
	habits  habits
}

func newBackend(p *Pool, t Target) *backend {
	b := &backend{target: t, name: t.String(), authority: t.Authority(), sessions: tls.NewLRUClientSessionCache(1)}
	b.log, b.trouble = ratelog.New(p.log.With("backend", b.name)), Up
	b.meters = newBackendMeters(p, b)
	return b
}

func (b *backend) unused() int { return len(b.idle) + len(b.kept) }

// places returns the count that a stream, or an ordinary request, is charged to.
func (b *backend) places(stream bool) *int {
	if stream {
		return &b.streams
	}
	return &b.running
}

func (b *backend) full(o *Options, stream bool) bool {
	if stream {
		return reached(b.streams, o.MaxStreams)
	}
	return reached(b.running, o.MaxConnections) || reached(b.running, o.MaxOpenRequests)
}

// overfull reports whether b has more pooled connections than it may.
func (b *backend) overfull(o *Options) bool {
	return o.MaxConnections > 0 && b.running+b.unused() > o.MaxConnections
}

// choose returns the backend that should take claim, or nil if none has room.
func (p *Pool) choose(claim *Claim, now instant) *backend {
	var best *backend
	wanted := p.bestProspect(now)
	next := p.turn
	for range p.backends {
		b := p.backends[next]
		if next++; next == len(p.backends) {
			next = 0
		}
		if b.full(p.opts, claim.Stream) || b.prospect(now) != wanted {
			continue
		}
		if best == nil || b.betterThan(best, claim, wanted) {
			// Starting after the winner next time makes equals take turns.
			best, p.turn = b, next
		}
	}
	return best
}

func (b *backend) betterThan(other *backend, claim *Claim, both prospect) bool {
	switch {
	case both == hopeless:
		return b.failedAt < other.failedAt
	case claim.After != nil && (claim.After.backend == b || claim.After.backend == other):
		return claim.After.backend == other
	default:
		return *b.places(claim.Stream) < *other.places(claim.Stream)
	}
}
