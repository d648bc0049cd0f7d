package upstream

import (
	"crypto/tls"
	"time"
)

const (
	// A backend that cannot be reached is skipped for firstBackoff, and for
	// twice as long after each further failure, up to maxBackoff.
	firstBackoff = time.Second
	maxBackoff   = 8 * time.Second
)

type backend struct {
	// Immutable.
	target    Target
	authority string
	meters    backendMeters
	sessions  tls.ClientSessionCache

	addrs addressBook

	// Under Pool.mu.
	running  int     // pooled places taken, by requests with a connection or making one
	streams  int     // the same for streams
	idle     []*Conn // longest idle first
	removed  bool
	backoff  time.Duration // 0 while the backend is up
	failedAt instant
	skipTill instant
	habits   habits
}

func newBackend(p *Pool, t Target) *backend {
	b := &backend{target: t, authority: t.Authority(), sessions: tls.NewLRUClientSessionCache(1)}
	b.meters = newBackendMeters(p, b)
	return b
}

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
	return o.MaxConnections > 0 && b.running+len(b.idle) > o.MaxConnections
}

func (b *backend) down() bool { return b.backoff > 0 }

func (b *backend) skipped(now instant) bool { return b.down() && now < b.skipTill }

// markDown records a failed attempt to connect that began at the given time.
func (b *backend) markDown(began, now instant) {
	// Attempts that were under way together are one failure.
	if !b.down() || began >= b.failedAt+b.backoff {
		b.backoff = min(max(2*b.backoff, firstBackoff), maxBackoff)
	}
	b.failedAt, b.skipTill = now, now+b.backoff
}

// allSkipped reports whether no backend is thought to be reachable. They are
// then all tried, since refusing could only prolong the outage.
func (p *Pool) allSkipped(now instant) bool {
	for _, b := range p.backends {
		if !b.skipped(now) {
			return false
		}
	}
	return true
}

// choose returns the backend that should take claim, or nil if none has room.
func (p *Pool) choose(claim *Claim, now instant) *backend {
	var best *backend
	desperate := p.allSkipped(now)
	next := p.turn
	for range p.backends {
		b := p.backends[next]
		if next++; next == len(p.backends) {
			next = 0
		}
		if b.full(p.opts, claim.Stream) || b.skipped(now) && !desperate {
			continue
		}
		if best == nil || b.betterThan(best, claim, desperate) {
			// Starting after the winner next time makes equals take turns.
			best, p.turn = b, next
		}
	}
	return best
}

func (b *backend) betterThan(other *backend, claim *Claim, desperate bool) bool {
	switch {
	case desperate:
		return b.failedAt < other.failedAt
	case claim.After != nil && (claim.After.backend == b || claim.After.backend == other):
		return claim.After.backend == other
	default:
		return *b.places(claim.Stream) < *other.places(claim.Stream)
	}
}
