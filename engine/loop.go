package engine

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/conntable"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/stats"
)

// pulseInterval is Go's time slice.
const pulseInterval = 10 * time.Millisecond

// A loop is one poller, one table of connections, and the runners that serve
// those that are ready. It knows no protocol.
//
// It keeps one invariant: while a connection is ready, a runner is on its way to
// it. So when a handler blocks, Go's scheduler has that runner to run next, which
// summons another in turn. Nothing has to notice the blocking.
type loop struct {
	server *Server
	stats  *stats.Shard
	poller atomic.Pointer[poller.Poller] // nil where there is no epoll

	pulse   *time.Timer
	pulsing atomic.Bool // pulse is set
	holding atomic.Bool // replies have been held back since the last pulse

	mu       sync.Mutex
	table    conntable.Table[*conn] // under mu
	resting  []*runner              // under mu; the longest resting is first
	summoned bool                   // under mu: a runner is on its way
	gaveWay  time.Duration          // under mu: when a spare last did
	stopped  bool                   // under mu

	_ [64]byte // keeps the next loop off this one's cache lines
}

func newLoop(s *Server, shard *stats.Shard) *loop {
	l := &loop{server: s, stats: shard}
	l.pulse = time.AfterFunc(clock.Never, func() {
		l.pulsing.Store(false)
		l.flushHeld()
	})
	l.pulse.Stop()
	return l
}

func (l *loop) start(p *poller.Poller) {
	l.mu.Lock()
	l.stopped = false
	l.mu.Unlock()
	if p != nil {
		l.poller.Store(p)
		go p.Run(l.dispatch)
	}
}

func (l *loop) stop() {
	if p := l.poller.Load(); p != nil {
		p.Close()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stopped = true
	l.expireRunners(clock.Never)
}

// dispatch queues the connections that have input. The instant it gives them
// starts their queue delay.
func (l *loop) dispatch(events []poller.Event) {
	l.schedulePulse()
	now := clock.Now()
	l.mu.Lock()
	for _, e := range events {
		// A late event's descriptor may be another loop's by now.
		if c := l.server.byFD.Get(e.FD); c != nil && c.loop == l {
			l.notify(c, e.Events, now)
		}
	}
	l.unlock()
}

// schedulePulse keeps a timer pending while the loop has work.
//
// Besides sending held replies, that keeps handlers preemptible. The runtime's
// monitor sleeps once the process is idle, until the next timer or a system call
// that goes through the scheduler, and the loops make none of those. A handler that
// computes would hold its processor until then.
func (l *loop) schedulePulse() {
	if !l.pulsing.Load() && !l.pulsing.Swap(true) {
		l.pulse.Reset(pulseInterval)
		poller.WakeMonitor()
	}
}

// pollNow queues the connections that have input without waiting for the poller's
// goroutine, which cannot run while a runner keeps its processor busy.
func (l *loop) pollNow() {
	if p := l.poller.Load(); p != nil {
		p.Poll(l.dispatch)
	}
}

// unlock releases l.mu, and summons a runner if the invariant calls for one.
func (l *loop) unlock() { l.unlockAndSummon(first) }

func (l *loop) unlockAndSummon(as role) {
	if l.summoned || l.table.Len(ready) == 0 {
		l.mu.Unlock()
		return
	}
	l.summoned = true
	last := len(l.resting) - 1
	if last < 0 {
		l.mu.Unlock()
		go (&runner{loop: l, summons: make(chan role, 1)}).run(as)
		return
	}
	r := l.resting[last]
	l.resting[last], l.resting = nil, l.resting[:last]
	l.mu.Unlock()
	r.summons <- as
}
