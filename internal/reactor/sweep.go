package reactor

import (
	"cmp"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/stats"
)

const (
	// The sweep runs ten times in the shortest timeout, within these bounds.
	fastestSweep = 10 * time.Millisecond
	slowestSweep = time.Second

	// sweepBatch bounds the connections that one sweep dismisses from a list, so
	// that a crowd expiring together delays requests by milliseconds only.
	sweepBatch = 1024

	// drainGrace is the time that an idle connection gets to send a last request.
	// One may be on the wire, and closing at once would lose it.
	drainGrace = time.Second

	// defaultRunnerLife is fasthttp's default for MaxIdleWorkerDuration.
	defaultRunnerLife = 10 * time.Second
)

// sweepUntil is the timer of every connection that is fresh, idle or lingering. Those
// in one state share one timeout, so it looks only at the heads of the lists.
func (r *Reactor) sweepUntil(stop <-chan struct{}) {
	timer := time.NewTimer(fastestSweep)
	defer timer.Stop()
	for {
		select {
		case <-stop:
			return
		case <-timer.C:
		}
		clock.Sync()
		timer.Reset(r.Sweep())
		r.StopIfUnused()
	}
}

// Sweep dismisses the connections that have waited too long, and returns the time
// until the next sweep is due.
func (r *Reactor) Sweep() time.Duration {
	limits, now := r.limits.Load(), clock.Now()
	firstByte, between := clock.After(0, limits.FirstByte), clock.After(0, limits.Idle)
	period := min(max(min(firstByte, between)/10, fastestSweep), slowestSweep)
	for _, l := range r.loops {
		if l.expire(firstByte, between, now) {
			period = fastestSweep
		}
	}
	return period
}

// expire is one loop's sweep. It reports whether it left some for the next.
func (l *loop) expire(firstByte, between, now time.Duration) (more bool) {
	config := &l.reactor.config
	drainedAt := config.Drain.ClosingSince()
	l.mu.Lock()
	defer l.unlock()
	for _, list := range [...]struct {
		state   State
		timeout time.Duration
	}{{Fresh, firstByte}, {Idle, between}, {Lingering, lingerQuiet}} {
		timeout, why := list.timeout, stats.IdleTimeout
		if drainedAt != 0 && now-drainedAt >= drainGrace {
			timeout, why = min(timeout, drainGrace), stats.Shutdown
		}
		n := 0
		for n < sweepBatch && l.dismissOldest(list.state, now-timeout, why, now) {
			n++
		}
		more = more || n == sweepBatch
	}
	l.expireRunners(now - cmp.Or(max(config.RunnerLife, 0), defaultRunnerLife))
	return more
}
