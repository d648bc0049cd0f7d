package reactor

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/stats"
)

const (
	// A connection is spared eviction for idleGrace after a reply: a busy client's
	// next request may be on the wire, and one that never retries would lose it.
	// freshGrace is the same for a first request. Both outlast a round trip across
	// the world.
	idleGrace  = 500 * time.Millisecond
	freshGrace = time.Second

	// evictionPatience is the wait for an evicted connection to close before
	// another is picked. It may turn out to have a request.
	evictionPatience = 250 * time.Millisecond

	// lingerSearch bounds the lingering connections of a loop that are considered for
	// eviction at a time. The sweep rotates their list.
	lingerSearch = 64

	// pausedCheck is how often a paused listener looks for a connection to evict.
	pausedCheck = 20 * time.Millisecond
)

// A ceiling bounds the open connections. Each has room reserved for it from
// before its accept until its descriptor has been closed.
type ceiling struct {
	reactor  *Reactor
	reserved atomic.Int64
	releases atomic.Uint64 // how many have been given up, ever
	next     atomic.Uint32 // deals connections to the loops in turn
	released chan struct{} // wakes a listener that waits for releases to change
	queue    chan struct{} // a lock, at which listeners wait in order so that none starves
}

// reserve gets room for a newcomer that is known to be waiting, making some if it
// must. It fails only if giveUp says so, or at a shutdown's deadline.
func (c *ceiling) reserve(giveUp func() bool) bool {
	if !c.tryLock() && !c.awaitLock(giveUp) {
		return false
	}
	defer c.unlock()
	for paused := false; c.reactor.config.Drain.Forced.Err() == nil; {
		releases := c.releases.Load()
		if limit := int64(c.reactor.limits.Load().MaxConnections); limit == 0 || c.reserved.Load() < limit {
			c.reserved.Add(1)
			return true
		}
		if giveUp() {
			break
		}
		c.makeRoom(releases, &paused)
	}
	return false
}

// reserveSpare is reserve for a newcomer that may not be there. It takes room only
// where there is plenty, so that no one is evicted for its sake.
func (c *ceiling) reserveSpare() bool {
	limit := int64(c.reactor.limits.Load().MaxConnections)
	if limit > 0 {
		if !c.tryLock() {
			return false
		}
		defer c.unlock()
		if c.reserved.Load()+int64(len(c.reactor.loops)) >= limit {
			return false
		}
	}
	c.reserved.Add(1)
	return true
}

func (c *ceiling) tryLock() bool {
	select {
	case c.queue <- struct{}{}:
		return true
	default:
		return false
	}
}

// awaitLock asks giveUp now and then, for the listener ahead may wait without end.
func (c *ceiling) awaitLock(giveUp func() bool) bool {
	for check := time.Tick(closeCheck); ; {
		select {
		case c.queue <- struct{}{}:
			return true
		case <-check:
			if giveUp() {
				return false
			}
		}
	}
}

func (c *ceiling) unlock() { <-c.queue }

// giveBack returns room that no connection used.
func (c *ceiling) giveBack() { c.reserved.Add(-1) }

// release returns a closed connection's room.
func (c *ceiling) release() {
	c.reserved.Add(-1)
	c.releases.Add(1)
	select {
	case c.released <- struct{}{}:
	default:
	}
}

// makeRoom tries once to have a connection close, and waits briefly for the count
// of releases to move on from the one given. It evicts whichever loses least:
// one that was turned away, the oldest idle one, or one that lingers after its last
// reply. With none to evict, it asks busy ones to close while it waits.
func (c *ceiling) makeRoom(releases uint64, paused *bool) {
	if c.releases.Load() != releases {
		return
	}
	patience := evictionPatience
	if !c.evictLingering((*Conn).turnedAway) && !c.evictOldest() && !c.evictLingering((*Conn).owedLittle) {
		patience = pausedCheck
		c.reactor.crowded.Add(1)
		defer c.reactor.crowded.Add(-1)
		if !*paused {
			*paused = true
			c.reactor.config.Shards[0].Pauses.Add(1)
		}
	}
	timer := time.NewTimer(patience)
	defer timer.Stop()
	for c.releases.Load() == releases {
		select {
		case <-c.released:
		case <-timer.C:
			return
		}
	}
}

// evictLingering ends the lingering of one connection that matches.
func (c *ceiling) evictLingering(match func(*Conn) bool) bool {
	for _, l := range c.reactor.loops {
		candidates := make([]*Conn, 0, lingerSearch)
		l.mu.Lock()
		for slot := range l.table.All(Lingering) {
			if candidates = append(candidates, slot.Value); len(candidates) == lingerSearch {
				break
			}
		}
		l.mu.Unlock()
		if i := slices.IndexFunc(candidates, match); i >= 0 {
			candidates[i].stopLingering()
			return true
		}
	}
	return false
}

// evictOldest compares the heads of the loops' lists, so its cost does not depend
// on the number of connections.
func (c *ceiling) evictOldest() bool {
	var oldest struct {
		loop  *loop
		state State
		since time.Duration
	}
	now := clock.Now()
	for _, l := range c.reactor.loops {
		l.mu.Lock()
		for _, list := range [...]struct {
			state State
			grace time.Duration
		}{{Idle, idleGrace}, {Fresh, freshGrace}} {
			slot := l.table.Oldest(list.state)
			if slot != nil && slot.Since() <= now-list.grace && (oldest.loop == nil || slot.Since() < oldest.since) {
				oldest.loop, oldest.state, oldest.since = l, list.state, slot.Since()
			}
		}
		l.mu.Unlock()
	}
	if oldest.loop == nil {
		return false
	}
	oldest.loop.mu.Lock()
	defer oldest.loop.unlock()
	return oldest.loop.dismissOldest(oldest.state, oldest.since, stats.Evicted, now)
}
