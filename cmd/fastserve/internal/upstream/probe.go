package upstream

import (
	"context"
	"io"
	"slices"
	"sync"
	"time"
)

const (
	probeInterval = time.Second
	// probeTimeout allows for a wait behind requests, at a backend with few workers.
	probeTimeout = 5 * time.Second
	// probeMisses in a row make a backend unhealthy, once it has passed.
	probeMisses = 2
)

// A Probe asks a backend for its health, over a connection made for the purpose.
type Probe func(conn io.ReadWriter, authority string) error

// probeRecord is what probes have found. Until the first ends, it is neither
// passed nor failed: the backend gets requests, but does not make the Pool ready.
type probeRecord struct {
	passed, failed bool
	misses         int
}

func (r *probeRecord) add(passed bool) {
	if passed {
		*r = probeRecord{passed: true}
	} else if r.misses++; r.misses >= probeMisses || !r.passed {
		*r = probeRecord{failed: true}
	}
}

// Ready reports whether a backend passes its probes, or there are none. Failed
// requests do not count: a server that is not ready gets no more to clear them.
func (p *Pool) Ready() bool {
	s := p.setup.Load()
	return s.Probe == nil || slices.ContainsFunc(s.backends, func(b *backend) bool { return b.health.Load().probes.passed })
}

// Watch probes each backend whenever Options.Probe is set, until ctx ends or the
// Pool closes.
func (p *Pool) Watch(ctx context.Context) {
	var probing sync.WaitGroup
	defer probing.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(p.life, cancel)()

	ticker := time.NewTicker(p.probeInterval)
	defer ticker.Stop()
	for {
		s := p.setup.Load()
		for _, b := range s.backends {
			if s.Probe != nil && b.probing.CompareAndSwap(false, true) {
				probing.Go(func() {
					defer b.probing.Store(false)
					if err := p.probe(ctx, b, &s.Options); ctx.Err() == nil {
						p.recordProbe(b, err)
					}
				})
			}
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

func (p *Pool) probe(ctx context.Context, b *backend, opts *Options) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	c, err := p.dial(ctx, b, opts)
	if err != nil {
		return err
	}
	defer c.wire.Close()
	defer context.AfterFunc(ctx, func() { _ = c.socket.SetDeadline(longAgo) })()
	return opts.Probe(c.wire, b.authority)
}

func (p *Pool) recordProbe(b *backend, err error) {
	p.judge(b, err, func(h *health, _ instant) {
		if p.options().Probe == nil || b.removed.Load() { // since it began
			return
		}
		if h.probes.add(err == nil); err == nil {
			h.reached()
		}
	})
}
