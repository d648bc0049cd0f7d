package admission

import (
	"math"
	"sync/atomic"
	"time"
)

const (
	// A handler that takes under target/quickShare is not what threatens the
	// target. Leaving such handlers out keeps them cheap, and keeps a quick
	// route from hiding a saturated one in the mean.
	quickShare = 32

	// A limit outlasts a lull of idleTargets, ready for the next wave.
	idleTargets = 8

	// A mean is taken of enoughSamples, or of fewSamples if they are slow to come.
	enoughSamples = 16
	fewSamples    = 4
)

// limiter limits concurrency while handlers queue behind one another.
//
// There is no limit until a detector finds such a queue, so load alone is never
// refused. That begins an episode, which steers the limit round by round and
// lifts it when the overload is over.
type limiter struct {
	target  time.Duration
	now     clock
	shedder *shedder

	limit    atomic.Int64  // 0 is none
	round    atomic.Uint32 // changes whenever the limit is set
	refused  atomic.Bool   // the limit has been reached in this round
	sawQuick atomic.Bool   // a quick handler has returned since the last sample

	_ cacheLinePad

	lapsesAt atomic.Int64 // when the limit lapses if nothing is in flight

	// busy guards the rest. Nobody waits for it: a sample that finds it set is dropped.
	busy     atomic.Bool
	curve    curve
	plateau  plateau
	crowding crowding
	episode  episode
}

// sample is one handler's return.
type sample struct {
	tally                  // of this request alone
	weight   float64       // the places it gave back
	inFlight float64       // the places still taken
	at       time.Duration // on the clock
	quick    bool          // see quickShare
	current  bool          // it was admitted in this round
}

// queue is a detector's finding that handlers wait for one another.
type queue struct {
	loaded tally   // requests that waited; their throughput is the capacity
	own    float64 // the latency, in seconds, of those that waited least
}

// inForce returns the limit, or 0 if there is none. Rounds end only as handlers
// return, so this is where a limit lapses if the traffic has stopped outright.
func (l *limiter) inForce(inFlight int64) int64 {
	limit := l.limit.Load()
	if limit != 0 && inFlight == 0 && int64(l.now()) > l.lapsesAt.Load() {
		l.limit.CompareAndSwap(limit, 0)
		return 0
	}
	return limit
}

func (l *limiter) hasRoom(inFlight int64) bool {
	if limit := l.inForce(inFlight); limit == 0 || inFlight < limit {
		return true
	}
	raise(&l.refused)
	return false
}

// raise sets a flag, and leaves its cache line alone if it is set already.
func raise(flag *atomic.Bool) {
	if !flag.Load() {
		flag.Store(true)
	}
}

// observe learns from a handler that has returned and left inFlight places taken.
func (l *limiter) observe(t *Ticket, handlerTime time.Duration, inFlight int64) {
	quick := handlerTime < l.target/quickShare
	if quick && l.limit.Load() == 0 {
		raise(&l.sawQuick)
		return
	}
	if !l.busy.CompareAndSwap(false, true) {
		return
	}
	defer l.busy.Store(false)

	s := sample{
		tally:    tally{count: 1, load: float64(t.entry.load), latency: handlerTime.Seconds()},
		weight:   float64(t.weight),
		inFlight: float64(inFlight),
		at:       l.now(),
		quick:    quick,
		current:  t.entry.round == l.round.Load(),
	}
	l.lapsesAt.Store(int64(s.at + idleTargets*l.target))
	if !quick {
		l.curve.add(s, max(l.target, handlerTime))
	}
	switch limit := l.limit.Load(); {
	case limit == 0:
		l.detect(s)
	case s.current && s.load-s.weight >= float64(limit) && handlerTime <= l.target:
		// A scout came back in time, so the requests ahead of it are stuck, not queued.
		l.curve = curve{}
		l.set(0)
	case !quick && l.curve.refutes(l.episode.suspect, s.load):
		l.set(0)
	case l.episode.add(s):
		l.set(l.episode.nextLimit(float64(limit), l.refused.Load(), s))
	}
}

// detect begins an episode if the sample completes the evidence of a queue.
func (l *limiter) detect(s sample) {
	q, found := l.plateau.add(s)
	if !found {
		q, found = l.curve.queueAt(s)
	}
	if !found {
		took := time.Duration(s.latency * float64(time.Second))
		fits := took > l.target/2 && l.shedder.standingSince(s.at-took) && !l.sawQuick.Swap(false)
		q, found = l.crowding.add(s, fits)
	}
	if found {
		l.plateau, l.crowding.run = plateau{}, tally{}
		l.set(l.episode.begin(l.target, q, s))
	}
}

// set starts a round under a new limit, or under none if it is 0.
func (l *limiter) set(limit float64) {
	l.limit.Store(int64(math.Round(min(limit, 1<<53))))
	l.refused.Store(false)
	l.round.Add(1)
}
