package upstream

import (
	"container/list"
	"errors"
	"time"
)

// Claim describes the request that a connection is wanted for.
type Claim struct {
	// Done, once closed, gives up the wait and drops the connection.
	Done <-chan struct{}
	// Stream asks for a connection outside the pool, under MaxStreams.
	Stream bool
	// Replayable says that the request can be sent again should the connection
	// turn out to be dead. Other requests get one that is checked harder.
	Replayable bool
	// After is the discarded connection on which the request has just failed.
	// It then gets a new one, to another backend if there is one.
	After *Conn

	// Client, unless it is the zero value, gets the connection that is bound to it.
	Client Client
	// Bind binds the connection to Client, whose credentials it will carry.
	Bind bool
}

// place is the right to one connection of a backend. Whoever holds one ends with
// exactly one call of vacate.
type place struct {
	backend *backend
	opts    *Options
	at      instant // when it was taken
	bound   *Conn   // the client's own connection, already lent
	rivals  int     // how many other backends there are
	trial   bool    // its request finds out whether the backend is back
}

type waiter struct {
	claim   Claim
	granted chan place    // takes one value: the zero place if the Pool closed
	entry   *list.Element // under Pool.mu; nil once granted
}

// Acquire returns a connection, which the caller must Recycle or Discard. It
// waits its turn if every backend is at its limit, and moves on to the next
// backend if one cannot be reached.
func (p *Pool) Acquire(claim Claim) (*Conn, error) {
	if claim.After != nil {
		p.meters.retries.Inc()
	}
	claim.Stream = claim.Stream && !claim.Bind // signing in takes several requests on one connection
	for failures := 0; ; failures++ {
		pl, err := p.reserve(&claim, failures > 0 || claim.After != nil)
		if err != nil {
			return nil, err
		}
		c, err := p.connect(pl, &claim)
		if err == nil {
			if claim.Bind {
				p.mu.Lock()
				p.bind(c, claim.Client)
				p.unlock()
			}
			pl.backend.meters.requests.Inc()
			return c, nil
		}
		if failures >= pl.rivals || errors.Is(err, ErrClosed) {
			return nil, err
		}
	}
}

// reserve takes a place. A request that has had its turn already goes to the
// front of the queue.
func (p *Pool) reserve(claim *Claim, hadTurn bool) (place, error) {
	now := p.now()
	if s := p.setup.Load(); p.queued.get() == 0 && !p.mayBeBound(claim.Client) {
		// Only one request may try a backend that is down, and the lock decides which.
		if i := s.choose(claim, now); i >= 0 && !s.backends[i].health.Load().down() {
			if pl, ok := s.occupy(i, claim, now); ok {
				return pl, nil
			}
		}
	}
	return p.reserveInTurn(claim, hadTurn, now)
}

func (p *Pool) reserveInTurn(claim *Claim, hadTurn bool, now instant) (place, error) {
	p.mu.Lock()
	if p.mayBeBound(claim.Client) {
		if pl, err := p.takeBound(claim); pl.backend != nil || err != nil {
			p.unlock()
			return pl, err
		}
		now = p.now()
	}
	if claim.Stream || hadTurn || p.queue.Len() == 0 {
		if pl, ok := p.findPlace(claim, now); ok {
			p.unlock()
			return pl, nil
		}
	}
	if err := p.refusal(claim, now); err != nil {
		p.unlock()
		return place{}, err
	}
	w := &waiter{claim: *claim, granted: make(chan place, 1)}
	if hadTurn {
		w.entry = p.queue.PushFront(w)
	} else {
		w.entry = p.queue.PushBack(w)
	}
	p.queued.add(1)
	p.dispatch(now) // a request that has just left its place saw no queue
	p.unlock()

	pl, err := p.await(w, p.options().QueueTimeout)
	p.meters.queueWait.Update((p.now() - now).Seconds())
	return pl, err
}

// refusal says why a claim that found no place may not wait for one, if so.
func (p *Pool) refusal(claim *Claim, now instant) error {
	s := p.setup.Load()
	if len(s.backends) == 0 {
		return ErrClosed
	}
	if claim.Stream {
		p.meters.refusedStreamLimit.Inc()
		return ErrOverloaded
	}
	if s.MaxOpenRequests == 0 {
		return nil
	}
	// The backends share one queue, so that none idles while another has a
	// backlog. Each that is in use adds its own allowance to it.
	waiting, wanted := p.queue.Len(), s.bestProspect(now)
	for _, b := range s.backends {
		if b.health.Load().prospect(now) == wanted {
			if waiting -= max(s.MaxOpenRequests-b.running.get(), 0); waiting < 0 {
				return nil
			}
		}
	}
	p.meters.refusedQueueFull.Inc()
	return ErrOverloaded
}

func (p *Pool) await(w *waiter, timeout time.Duration) (place, error) {
	var expired <-chan time.Time
	if timeout > 0 {
		timer := time.NewTimer(timeout)
		defer timer.Stop()
		expired = timer.C
	}
	var pl place
	select {
	case pl = <-w.granted:
	case <-expired:
		if p.leaveQueue(w) {
			p.meters.refusedQueueTimeout.Inc()
			return place{}, ErrOverloaded
		}
		pl = <-w.granted
	case <-w.claim.Done:
		if p.leaveQueue(w) {
			return place{}, ErrCancelled
		}
		pl = <-w.granted
	}
	if pl.backend == nil {
		return place{}, ErrClosed
	}
	return pl, nil
}

// leaveQueue reports false if w has been granted its place in the meantime.
func (p *Pool) leaveQueue(w *waiter) bool {
	p.mu.Lock()
	defer p.unlock()
	if w.entry == nil {
		return false
	}
	p.dequeue(w)
	return true
}

func (p *Pool) dequeue(w *waiter) {
	p.queue.Remove(w.entry)
	p.queued.add(-1)
	w.entry = nil
}

// dispatch gives free places to the oldest waiters.
func (p *Pool) dispatch(now instant) {
	for p.queue.Len() > 0 {
		w := p.queue.Front().Value.(*waiter)
		pl, ok := p.findPlace(&w.claim, now)
		if !ok && len(p.setup.Load().backends) > 0 {
			return
		}
		p.dequeue(w)
		w.granted <- pl
	}
}

// findPlace takes a place at the best backend that has one. The caller holds p.mu.
func (p *Pool) findPlace(claim *Claim, now instant) (place, bool) {
	s := p.setup.Load()
	for i := s.choose(claim, now); i >= 0; i = s.choose(claim, now) {
		if pl, ok := s.occupy(i, claim, now); ok {
			if h := pl.backend.health.Load(); h.down() && h.prospect(now) == good {
				pl.trial = true
				pl.backend.amend(func(h *health) { h.beginTrial(pl.opts, now) })
			}
			return pl, true
		}
	}
	return place{}, false
}

// occupy takes a place at the backend with index i, unless another request has had the last.
func (s *setup) occupy(i int, claim *Claim, now instant) (place, bool) {
	b := s.backends[i]
	if !b.enter(&s.Options, claim.Stream) {
		return place{}, false
	}
	if len(s.backends) > 1 {
		s.last.Store(int32(i))
	}
	return s.placeAt(b, now), true
}

func (s *setup) placeAt(b *backend, now instant) place {
	return place{backend: b, opts: &s.Options, at: now, rivals: len(s.backends) - 1}
}

// vacate gives back a place whose connection is idle or closed. The caller does not hold p.mu.
func (p *Pool) vacate(b *backend, stream bool) {
	if b.places(stream).add(-1); p.queued.get() > 0 {
		p.mu.Lock()
		p.dispatch(p.now())
		p.unlock()
	}
}

// connect turns a place into a live connection, or vacates it.
func (p *Pool) connect(pl place, claim *Claim) (*Conn, error) {
	if claim.Stream {
		return p.open(p.life, pl, claim)
	}
	b, reuses := pl.backend, !pl.trial && claim.After == nil
	for c, now := pl.bound, pl.at; ; c, now = nil, p.now() {
		if c == nil && reuses {
			c = b.takeIdle(claim, now)
		}
		if c == nil {
			if c = p.makeRoom(b, claim, reuses); c == nil {
				return p.open(p.life, pl, claim)
			}
		}
		if p.vet(c, claim, pl.opts, now) {
			return c, nil
		}
	}
}

// makeRoom counts a connection that the holder of a place is about to open, and closes spare
// ones to keep within MaxConnections. If one that may be reused turns up, it returns that instead.
func (p *Pool) makeRoom(b *backend, claim *Claim, reuses bool) *Conn {
	p.mu.Lock()
	defer p.unlock()
	// This place has no connection, so with as many connections as places, one is spare. A
	// search can miss it only while other requests are taking and returning theirs.
	for reached(b.pooled.get(), p.options().MaxConnections) && b.pooled.get() >= b.running.get() {
		if reuses {
			if c := b.takeIdle(claim, p.now()); c != nil {
				return c
			}
		}
		p.retireSpare(b)
	}
	b.pooled.add(1)
	return nil
}
