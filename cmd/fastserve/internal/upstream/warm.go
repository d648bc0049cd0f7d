package upstream

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	// warmers is how many connections to one backend a warm-up makes at a time:
	// enough to hide round trips, too few to overflow a small accept queue.
	warmers = 4

	// warmRetry is the pause after a failure. A backend that starts alongside the
	// proxy may need a moment before it listens.
	warmRetry = 100 * time.Millisecond
)

// WarmUp opens connections until every backend has n, or as many as the limits
// would keep. It keeps trying until ctx ends, and then reports the backends that
// fell short.
func (p *Pool) WarmUp(ctx context.Context, n int) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.life, cancel)()

	backends := p.setup.Load().backends
	errs := make([]error, len(backends))
	var wg sync.WaitGroup
	for i, b := range backends {
		var first sync.Once
		for range warmers {
			wg.Go(func() {
				if err := p.warm(ctx, b, n); err != nil {
					first.Do(func() { errs[i] = err })
				}
			})
		}
	}
	wg.Wait()
	return errors.Join(errs...)
}

func (p *Pool) warm(ctx context.Context, b *backend, n int) error {
	var failure error
	// The count bounds the work should connections expire as fast as they open.
	for opened := 0; opened < n; {
		pl, ok := p.reserveToWarm(b, n)
		if !ok {
			break
		}
		c, err := p.open(ctx, pl, &Claim{})
		if err == nil {
			opened++
			p.giveBack(c)
			continue
		}
		if failure == nil || ctx.Err() == nil {
			failure = err // says more than that time ran out
		}
		select {
		case <-ctx.Done():
			return failure
		case <-time.After(warmRetry):
		}
	}
	return nil
}

func (p *Pool) reserveToWarm(b *backend, n int) (place, bool) {
	p.mu.Lock()
	defer p.unlock()
	s, have := p.setup.Load(), b.pooled.get()
	if b.removed.Load() || have >= n || reached(have, s.MaxConnections) || reached(have, s.MaxIdlePerBackend) ||
		s.MaxIdle == 0 || have >= max(s.MaxIdle/len(s.backends), 1) || !b.enter(&s.Options, false) {
		return place{}, false
	}
	b.pooled.add(1)
	return s.placeAt(b, p.now()), true
}
