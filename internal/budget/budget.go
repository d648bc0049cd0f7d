// Package budget counts the memory that a server keeps alive while it waits for
// clients, so that many connections, each within its limits, cannot exhaust memory
// together. It holds no connection and closes none: each waiter asks whether to give up.
package budget

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
)

const (
	// Claims up to smallClaim may always use a quarter of the limit, so that a few
	// large transfers cannot turn ordinary requests away.
	smallClaim = 256 << 10

	// Patience is how long a client that holds memory may make no progress while
	// others need it. It outlasts two retransmissions in a row.
	Patience = 2 * time.Second

	// Check is how often a waiter that holds memory should call GivesUp.
	Check = Patience / 4
)

// A Budget is a count of bytes against a limit. The zero Budget is empty and has
// no limit. It is safe for concurrent use.
type Budget struct {
	limit       atomic.Int64
	used, small atomic.Int64 // all bytes, and those of small claims
	firm        atomic.Int64 // of bodies that could not have been refused
	lent        atomic.Int64
	claims      atomic.Int64
	refused     atomic.Int64 // the instant of the latest refusal

	mu     sync.Mutex
	bodies map[*byte]body // under mu; keyed by the last byte of a body's memory
}

// A body is one reply body and the number of claims that hold it.
type body struct {
	size    int64
	holders int
	firm    bool
}

// A Claim is one waiter's part of a budget. The zero Claim holds nothing. It
// belongs to one goroutine at a time.
type Claim struct {
	size int64
	body *byte
}

// Holds reports whether the claim has any part of the budget.
func (c *Claim) Holds() bool { return c.size > 0 || c.body != nil }

// Size returns the bytes of the claim, apart from a reply body.
func (c *Claim) Size() int64 { return c.size }

// SetLimit changes the limit. 0 is none.
func (b *Budget) SetLimit(n int64) { b.limit.Store(n) }

// Used returns the bytes held.
func (b *Budget) Used() int64 { return b.used.Load() }

// Resize changes a claim to size bytes. It reports false, and changes nothing, if
// they do not fit. A claim that has the budget to itself is never refused: the
// request's own limits bound it.
func (b *Budget) Resize(c *Claim, size int64) bool {
	before := c.size
	if b.Force(c, size); size <= before {
		return true
	}
	if limit, used := b.limit.Load(), b.used.Load(); limit == 0 || used <= max(limit, size) || b.fitsAsSmall(size, 0) {
		return true
	}
	b.Force(c, before)
	return b.refuse()
}

// Borrow promises n bytes that would only make a transfer faster, if they fit in the
// first half of the budget. They are not held until they arrive, so a loan never gets
// anyone refused. Give them back with Repay.
func (b *Budget) Borrow(n int64) bool {
	if lent, limit := b.lent.Add(n), b.limit.Load(); limit > 0 && lent+b.used.Load() > limit/2 {
		b.Repay(n)
		return false
	}
	return true
}

// Repay ends a loan.
func (b *Budget) Repay(n int64) { b.lent.Add(-n) }

// Force changes a claim to size bytes whatever the limit, for memory that exists
// already and cannot be dropped.
func (b *Budget) Force(c *Claim, size int64) {
	if size == c.size {
		return
	}
	held := c.Holds()
	b.count(c.size, size)
	c.size = size
	b.recount(c, held)
}

// Admits reports whether there is room to Hold a reply body. The last one admitted
// may take the count past the limit.
func (b *Budget) Admits(reply []byte) bool {
	if limit := b.limit.Load(); limit == 0 || b.used.Load() < limit || b.fitsAsSmall(int64(cap(reply)), int64(cap(reply))) {
		return true
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.bodies[key(reply)].holders > 0 || b.refuse()
}

// Hold adds a reply body to a claim that has none, whatever the limit. firm says that
// Admits could not be asked, for no other reply may take its place.
//
// A body counts once however many claims hold it, as a cached file does, and for
// at most half of the limit, so that one download cannot stop the others.
func (b *Budget) Hold(c *Claim, reply []byte, firm bool) {
	if cap(reply) == 0 {
		return
	}
	held := c.Holds()
	c.body = key(reply)
	b.recount(c, held)

	b.mu.Lock()
	defer b.mu.Unlock()
	entry := b.bodies[c.body]
	if entry.holders++; entry.holders == 1 {
		entry.size = int64(cap(reply))
		if limit := b.limit.Load(); limit > 0 {
			entry.size = min(entry.size, limit/2)
		}
		if b.count(0, entry.size); firm {
			entry.firm = true
			b.firm.Add(entry.size)
		}
	}
	if b.bodies == nil {
		b.bodies = map[*byte]body{}
	}
	b.bodies[c.body] = entry
}

// Release empties a claim.
func (b *Budget) Release(c *Claim) {
	if b.Force(c, 0); c.body == nil {
		return
	}
	b.claims.Add(-1)
	b.mu.Lock()
	defer b.mu.Unlock()
	if entry := b.bodies[c.body]; entry.holders > 1 {
		entry.holders--
		b.bodies[c.body] = entry
	} else {
		delete(b.bodies, c.body)
		if b.count(entry.size, 0); entry.firm {
			b.firm.Add(-entry.size)
		}
	}
	c.body = nil
}

// GivesUp reports whether a waiter that holds memory, and whose client has made no
// progress for the given time, must let go of it. That is so before the budget is
// full, which leaves room for newcomers.
func (b *Budget) GivesUp(stalled time.Duration) bool {
	limit := b.limit.Load()
	if limit == 0 || stalled < Patience {
		return false
	}
	refused := time.Duration(b.refused.Load())
	return b.used.Load() > limit/4*3 && b.claims.Load() > 1 || refused != 0 && clock.Now()-refused < 2*Check
}

// Exhausted reports whether the budget is full, and mostly of firm bodies. Only running
// no handler that could make another can then bound it.
func (b *Budget) Exhausted() bool {
	limit := b.limit.Load()
	return limit > 0 && b.firm.Load() > limit/2 && b.used.Load() >= limit
}

// Tight reports whether over half of the budget is held. A waiter should then free
// what it keeps only for speed.
func (b *Budget) Tight() bool {
	limit := b.limit.Load()
	return limit > 0 && b.used.Load() > limit/2
}

// OverShare reports whether a connection whose unsent replies hold that many bytes
// should produce no more for now.
func (b *Budget) OverShare(held int64) bool {
	limit := b.limit.Load()
	return limit > 0 && (held > limit/8 || b.Tight())
}

// fitsAsSmall reports whether a claim of the given size is within the quarter for
// small ones, once the bytes not yet counted are.
func (b *Budget) fitsAsSmall(size, uncounted int64) bool {
	return size <= smallClaim && b.small.Load()+uncounted <= b.limit.Load()/4
}

func (b *Budget) refuse() bool {
	b.refused.Store(int64(clock.Now()))
	return false
}

func (b *Budget) count(from, to int64) {
	b.used.Add(to - from)
	if change := ifSmall(to) - ifSmall(from); change != 0 {
		b.small.Add(change)
	}
}

func (b *Budget) recount(c *Claim, held bool) {
	switch holds := c.Holds(); {
	case holds && !held:
		b.claims.Add(1)
	case held && !holds:
		b.claims.Add(-1)
	}
}

func ifSmall(size int64) int64 {
	if size > smallClaim {
		return 0
	}
	return size
}

func key(reply []byte) *byte { return &reply[:cap(reply)][cap(reply)-1] }
