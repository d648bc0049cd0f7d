package reactor

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/conntable"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/stats"
)

// tickInterval is Go's time slice.
const tickInterval = 10 * time.Millisecond

// A loop is one poller, one table of connections, and the runners that serve
// those that are ready.
//
// It keeps one invariant: while a connection is ready, a runner is on its way to
// it. So when a handler blocks, Go's scheduler has that runner to run next, which
// wakes another in turn. Nothing has to notice the blocking.
type loop struct {
	reactor *Reactor
	stats   *stats.Shard
	poller  atomic.Pointer[poller.Poller] // nil until there is a socket to watch

	tick      *time.Timer
	ticking   atomic.Bool // tick is set
	deferring atomic.Bool // output has been deferred since the last tick

	mu      sync.Mutex
	table   conntable.Table[*Conn] // under mu
	resting []*Runner              // under mu; the longest resting is first
	waking  bool                   // under mu: a runner is on its way
	gaveWay time.Duration          // under mu: when a spare last did
	triage  triage                 // under mu
	stopped bool                   // under mu

	_ [64]byte // keeps the next loop off this one's cache lines
}

func newLoop(r *Reactor, shard *stats.Shard) *loop {
	l := &loop{reactor: r, stats: shard}
	l.tick = time.AfterFunc(clock.Never, func() {
		l.ticking.Store(false)
		l.flushDeferred()
		l.watchQueue()
	})
	l.tick.Stop()
	return l
}

func (l *loop) start() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stopped = false
}

func (l *loop) stop() {
	if p := l.poller.Swap(nil); p != nil {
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
	l.scheduleTick()
	now := clock.Now()
	l.mu.Lock()
	for _, e := range events {
		// A late event's descriptor may be another loop's by now.
		if c := l.reactor.byFD.Get(e.FD); c != nil && c.loop == l {
			l.notify(c, e.Events, Ready, now)
		}
	}
	l.unlock()
}

// scheduleTick keeps a timer pending while the loop has work.
//
// Besides sending deferred output and finding congestion, that keeps handlers preemptible. The runtime's
// monitor sleeps once the process is idle, until the next timer or a system call
// that goes through the scheduler, and the loops make none of those. A handler that
// computes would hold its processor until then.
func (l *loop) scheduleTick() {
	if !l.ticking.Load() && !l.ticking.Swap(true) {
		l.tick.Reset(tickInterval)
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

func (l *loop) queued() int {
	return l.table.Len(Ready) + l.table.Len(Resumed) + l.table.Len(Postponed)
}

// unlock releases l.mu, and wakes a runner if the invariant calls for one.
func (l *loop) unlock() { l.unlockAndWake(first) }

func (l *loop) unlockAndWake(as role) {
	if l.waking || l.queued() == 0 {
		l.mu.Unlock()
		return
	}
	l.waking = true
	last := len(l.resting) - 1
	if last < 0 {
		l.mu.Unlock()
		go (&Runner{loop: l, wake: make(chan role, 1)}).run(as)
		return
	}
	r := l.resting[last]
	l.resting[last], l.resting = nil, l.resting[:last]
	l.mu.Unlock()
	r.wake <- as
}
