package upstream

import "time"

const (
	// A backend that is down is passed over for firstBackoff, and for twice as
	// long after each further failure. Trying one that cannot be reached costs no
	// request, so it is tried more often than one that fails what it takes.
	firstBackoff   = time.Second
	maxUnreachable = 8 * time.Second
	maxFailing     = 32 * time.Second

	// failingStreak requests must fail in a row. Fewer may be the requests' fault.
	failingStreak = 5
)

// State is what is known of a backend's health.
type State string

// The states. A backend in any but Up is passed over while there is a better one.
const (
	Up          State = "up"
	Unreachable State = "unreachable" // the last attempt to connect failed
	Failing     State = "failing"     // so did its last few requests
	Unhealthy   State = "unhealthy"   // so did its last probes
)

// health is what requests and probes have shown of a backend.
type health struct {
	trouble   State // Up, Unreachable or Failing
	downSince instant
	failedAt  instant
	backoff   time.Duration
	skipTill  instant
	probes    probeRecord
}

// amend replaces b's health with a changed copy, so that readers need no lock. The caller holds Pool.mu.
func (b *backend) amend(change func(*health)) {
	h := *b.health.Load()
	change(&h)
	b.health.Store(&h)
}

func (h *health) down() bool { return h.trouble != Up }

func (h *health) state() State {
	if h.probes.failed && h.trouble != Unreachable {
		return Unhealthy
	}
	return h.trouble
}

// markDown records the failure of an attempt that began at the given time.
func (h *health) markDown(trouble State, began, now instant) {
	limit := maxFailing
	if trouble == Unreachable {
		limit = maxUnreachable
	}
	switch {
	case !h.down():
		h.downSince, h.backoff = now, firstBackoff
	case began >= h.failedAt+h.backoff: // attempts that were under way together are one failure
		h.backoff *= 2
	}
	h.backoff = min(h.backoff, limit)
	h.trouble, h.failedAt, h.skipTill = trouble, now, now+h.backoff
}

// reached records that a connection has been made.
func (h *health) reached() {
	if h.trouble == Unreachable {
		h.trouble = Up
	}
}

// prospect is how likely a backend is to serve a request. Requests go to the
// backends that share the best one, so that all are never passed over.
type prospect uint8

const (
	good     prospect = iota // it is up, or due for a trial
	poor                     // it answers, at least
	hopeless                 // it did not when last tried
)

func (h *health) prospect(now instant) prospect {
	waits := h.down() && now < h.skipTill
	switch {
	case !waits && !h.probes.failed:
		return good
	case h.trouble == Unreachable:
		return hopeless
	}
	return poor
}

func (s *setup) bestProspect(now instant) prospect {
	best := hopeless
	for _, b := range s.backends {
		best = min(best, b.health.Load().prospect(now))
	}
	return best
}

// beginTrial keeps other requests away while one finds out whether a backend is back.
func (h *health) beginTrial(o *Options, now instant) {
	longest := o.ConnectTimeout
	if h.trouble == Failing {
		longest += o.StallTimeout
	}
	h.skipTill = now + max(h.backoff, longest)
}

// endTrial lets another request try, if this one has ended with nothing learnt.
func (c *Conn) endTrial(now instant) {
	if c.trial {
		c.trial = false
		c.backend.amend(func(h *health) { h.skipTill = now })
	}
}

// Succeeded records that the backend has served the request. Like Failed, it must
// come before Recycle.
func (c *Conn) Succeeded() {
	if b := c.backend; b.streak.Load() > 0 {
		c.pool.judge(b, nil, func(h *health, _ instant) {
			// A slow reply that began before the trouble says nothing about it.
			if c.trial = false; h.trouble != Failing || c.since >= h.downSince {
				b.streak.Store(0)
				if h.trouble == Failing {
					h.trouble = Up
				}
			}
		})
	}
}

// Failed records that the backend has failed the request, for the given reason.
func (c *Conn) Failed(cause error) {
	b := c.backend
	b.meters.failures.Inc()
	c.pool.judge(b, cause, func(h *health, now instant) {
		c.trial = false
		if b.streak.Store(min(b.streak.Load()+1, failingStreak)); b.streak.Load() == failingStreak {
			h.markDown(Failing, c.since, now)
		}
	})
}

// judge runs update under the lock, and acts on any change in b's state.
func (p *Pool) judge(b *backend, cause error, update func(h *health, now instant)) {
	p.mu.Lock()
	now, before := p.now(), b.health.Load().state()
	b.amend(func(h *health) { update(h, now) })
	after := b.health.Load().state()
	p.dispatch(now)
	p.unlock()

	switch {
	case after == before:
	case after == Unreachable:
		b.log.Warn("backend is unreachable", "error", cause)
	case after == Failing:
		b.log.Warn("backend keeps failing", "error", cause)
	case after == Unhealthy:
		b.log.Warn("backend fails its health check", "error", cause)
	case before == Unreachable:
		b.log.Info("backend is reachable again")
	default:
		b.log.Info("backend has recovered")
	}
}

// BackendStatus describes one backend at one moment.
type BackendStatus struct {
	Name                  string // its URL, or unix:PATH
	State                 string // a State
	Active, Idle, Streams int    // connections
	Requests, Failures    uint64 // since it was configured
}

// Backends describes the backends, in the order of Options.Targets.
func (p *Pool) Backends() []BackendStatus {
	p.mu.Lock()
	defer p.unlock()
	backends := p.setup.Load().backends
	list := make([]BackendStatus, len(backends))
	for i, b := range backends {
		list[i] = BackendStatus{
			Name: b.name, State: string(b.health.Load().state()),
			Active: b.running.get(), Idle: b.unused(), Streams: b.streams.get(),
			Requests: b.meters.requests.Get(), Failures: b.meters.failures.Get() + b.meters.connectFailures.Get(),
		}
	}
	return list
}
