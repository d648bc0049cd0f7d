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
	idle    *Conn // a connection to check and use; nil to make one
	rivals  int   // how many other backends there are
	trial   bool  // its request finds out whether the backend is back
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
	p.mu.Lock()
	if len(p.bound) > 0 && claim.Client != (Client{}) {
		if pl, err := p.takeBound(claim); pl.backend != nil || err != nil {
			p.unlock()
			return pl, err
		}
		now = p.now()
	}
	if claim.Stream || hadTurn || p.queue.Len() == 0 {
		if b := p.choose(claim, now); b != nil {
			pl := p.occupy(b, claim, now)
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
	timeout := p.opts.QueueTimeout
	p.unlock()

	pl, err := p.await(w, timeout)
	p.meters.queueWait.Update((p.now() - now).Seconds())
	return pl, err
}

// refusal says why a claim that found no place may not wait for one, if so.
func (p *Pool) refusal(claim *Claim, now instant) error {
	if len(p.backends) == 0 {
		return ErrClosed
	}
	if claim.Stream {
		p.meters.refusedStreamLimit.Inc()
		return ErrOverloaded
	}
	if p.opts.MaxOpenRequests == 0 {
		return nil
	}
	// The backends share one queue, so that none idles while another has a
	// backlog. Each that is in use adds its own allowance to it.
	waiting, wanted := p.queue.Len(), p.bestProspect(now)
	for _, b := range p.backends {
		if b.prospect(now) == wanted {
			if waiting -= max(p.opts.MaxOpenRequests-b.running, 0); waiting < 0 {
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
	p.queue.Remove(w.entry)
	return true
}

// dispatch gives free places to the oldest waiters.
func (p *Pool) dispatch(now instant) {
	for p.queue.Len() > 0 {
		w := p.queue.Front().Value.(*waiter)
		var pl place
		if len(p.backends) > 0 {
			b := p.choose(&w.claim, now)
			if b == nil {
				return
			}
			pl = p.occupy(b, &w.claim, now)
		}
		p.queue.Remove(w.entry)
		w.entry = nil
		w.granted <- pl
	}
}

func (p *Pool) occupy(b *backend, claim *Claim, now instant) place {
	*b.places(claim.Stream)++
	pl := place{backend: b, opts: p.opts, rivals: len(p.backends) - 1}
	switch {
	case b.down() && b.prospect(now) == good:
		pl.trial = true
		b.beginTrial(p.opts, now)
	case !claim.Stream && claim.After == nil:
		pl.idle = p.takeIdle(b, claim, now)
	}
	for b.overfull(p.opts) && b.unused() > 0 {
		p.retireSpare(b)
	}
	return pl
}

func (p *Pool) vacate(b *backend, stream bool, now instant) {
	*b.places(stream)--
	p.dispatch(now)
}

// connect turns a place into a live connection, or vacates it.
func (p *Pool) connect(pl place, claim *Claim) (*Conn, error) {
	for c := pl.idle; c != nil; c = p.replaceStale(c, claim) {
		if c.passesCheck() {
			return c, nil
		}
	}
	return p.open(p.life, pl, claim)
}
