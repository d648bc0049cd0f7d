package engine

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

	// defaultRest is fasthttp's default for MaxIdleWorkerDuration.
	defaultRest = 10 * time.Second
)

// sweep is the timer of every connection that is fresh, idle or lingering. Those
// in one state share one timeout, so it looks only at the heads of the lists.
func (s *Server) sweep(stop <-chan struct{}) {
	timer := time.NewTimer(fastestSweep)
	defer timer.Stop()
	for {
		select {
		case <-stop:
			return
		case <-timer.C:
		}
		clock.Sync()
		timer.Reset(s.sweepOnce())
		s.stopIfUnused()
	}
}

// sweepOnce returns the time until the next sweep is due.
func (s *Server) sweepOnce() time.Duration {
	set, now := s.settings.Load(), clock.Now()
	firstByte := min(clock.After(0, set.headTimeout), clock.After(0, s.base.ReadTimeout))
	between := clock.After(0, set.idleTimeout)
	period := min(max(min(firstByte, between)/10, fastestSweep), slowestSweep)
	for _, l := range s.loops {
		if l.expire(firstByte, between, now) {
			period = fastestSweep
		}
	}
	return period
}

// expire dismisses the connections that have waited too long, and reports whether
// it left some for the next sweep.
func (l *loop) expire(firstByte, between, now time.Duration) (more bool) {
	s := l.server
	drainedAt := time.Duration(s.drain.since.Load())
	l.mu.Lock()
	defer l.unlock()
	for _, list := range [...]struct {
		state   state
		timeout time.Duration
	}{{fresh, firstByte}, {idle, between}, {lingering, lingerQuiet}} {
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
	l.expireRunners(now - cmp.Or(max(s.base.MaxIdleWorkerDuration, 0), defaultRest))
	return more
}
