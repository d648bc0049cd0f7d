// Package budget counts the request and reply bytes that a server holds for slow
// clients, so that many connections, each within its limits, cannot exhaust
// memory together.
package budget

import (
	"sync"
	"sync/atomic"
)

// A Budget is a count of bytes, checked against the limit given to each call.
// A limit of 0 is off. The zero Budget is empty, and safe for concurrent use.
type Budget struct {
	used atomic.Int64

	mu     sync.Mutex
	bodies map[*byte]share // under mu; keyed by a body's last byte
}

// A share is one reply body and the number of connections sending it.
type share struct {
	size    int64
	senders int
}

// Used returns the bytes held.
func (b *Budget) Used() int64 { return b.used.Load() }

// Add changes the count by n, whatever the limit.
func (b *Budget) Add(n int64) { b.used.Add(n) }

// Overdrawn reports whether replies have taken the count past the limit.
func (b *Budget) Overdrawn(limit int64) bool { return limit > 0 && b.used.Load() > limit }

// Resize changes one request's part from held to want bytes. It reports false,
// and changes nothing, if that would pass the limit. A request that has the
// budget to itself is never refused: its own limits bound it.
func (b *Budget) Resize(held, want, limit int64) bool {
	for want != held {
		used := b.used.Load()
		if want > held && limit > 0 && used > held && used-held+want > limit {
			return false
		}
		if b.used.CompareAndSwap(used, used-held+want) {
			break
		}
	}
	return true
}

// Hold counts a reply body until release is called. It cannot be refused, for
// the bytes exist already and the request has been served.
//
// A body counts once however many connections send it, as a cached file is, and
// for at most half of the limit, so that one download cannot stop the server.
func (b *Budget) Hold(body []byte, limit int64) (release func()) {
	key := &body[len(body)-1]
	b.mu.Lock()
	defer b.mu.Unlock()
	s := b.bodies[key]
	if s.senders++; s.senders == 1 {
		if s.size = int64(len(body)); limit > 0 {
			s.size = min(s.size, limit/2)
		}
		b.used.Add(s.size)
	}
	if b.bodies == nil {
		b.bodies = map[*byte]share{}
	}
	b.bodies[key] = s
	return func() { b.release(key) }
}

func (b *Budget) release(key *byte) {
	b.mu.Lock()
	defer b.mu.Unlock()
	s := b.bodies[key]
	if s.senders--; s.senders > 0 {
		b.bodies[key] = s
		return
	}
	delete(b.bodies, key)
	b.used.Add(-s.size)
}
