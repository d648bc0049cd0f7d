package engine

import (
	"sync"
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

	// pausedCheck is how often a paused listener looks for a connection to evict.
	pausedCheck = 20 * time.Millisecond
)

// places keeps the open connections under the ceiling. Each holds one place from
// before its accept until its descriptor has been closed.
type places struct {
	server   *Server
	taken    atomic.Int64
	releases atomic.Uint64 // how many have been given up, ever
	next     atomic.Uint32 // deals connections to the loops in turn
	released chan struct{} // wakes a listener that waits for releases to change
	turn     sync.Mutex    // queues the listeners that wait, so that none starves
}

func (p *places) init(s *Server) { p.server, p.released = s, make(chan struct{}, 1) }

// take gets a place for a newcomer that is known to be waiting, making room if it
// must. It fails only if giveUp says so, or at a shutdown's deadline.
func (p *places) take(giveUp func() bool) bool {
	p.turn.Lock()
	defer p.turn.Unlock()
	for paused := false; p.server.drain.forced.Err() == nil; {
		releases := p.releases.Load()
		if ceiling := int64(p.server.settings.Load().maxConnections); ceiling == 0 || p.taken.Load() < ceiling {
			p.taken.Add(1)
			return true
		}
		if giveUp() {
			break
		}
		p.makeRoom(releases, &paused)
	}
	return false
}

// giveBack returns a place that no connection used.
func (p *places) giveBack() { p.taken.Add(-1) }

// release returns a closed connection's place.
func (p *places) release() {
	p.taken.Add(-1)
	p.releases.Add(1)
	select {
	case p.released <- struct{}{}:
	default:
	}
}

// makeRoom tries once to have a connection close, and waits briefly for the count
// of releases to move on from the one given. It evicts the oldest idle connection
// or, with none to evict, has replies carry Connection: close while it waits.
func (p *places) makeRoom(releases uint64, paused *bool) {
	if p.releases.Load() != releases {
		return
	}
	patience := evictionPatience
	if !p.evictOldest() {
		patience = pausedCheck
		p.server.pressure.Add(1)
		defer p.server.pressure.Add(-1)
		if !*paused {
			*paused = true
			p.server.shards[0].Pauses.Add(1)
		}
	}
	timer := time.NewTimer(patience)
	defer timer.Stop()
	for p.releases.Load() == releases {
		select {
		case <-p.released:
		case <-timer.C:
			return
		}
	}
}

// evictOldest compares the heads of the loops' lists, so its cost does not depend
// on the number of connections.
func (p *places) evictOldest() bool {
	var oldest struct {
		loop  *loop
		state state
		since time.Duration
	}
	now := clock.Now()
	for _, l := range p.server.loops {
		l.mu.Lock()
		for _, list := range [...]struct {
			state state
			grace time.Duration
		}{{idle, idleGrace}, {fresh, freshGrace}} {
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
