package upstream

import (
	"errors"
	"io"
	"testing"
	"time"
)

var errBroken = errors.New("broken")

func (p *testPool) failRequests(n int) {
	for range n {
		c := p.take(Claim{})
		c.Failed(errBroken)
		c.Discard()
	}
}

// passTime moves a backend's record into the past.
func (p *testPool) passTime(b *backend, d time.Duration) {
	p.mu.Lock()
	defer p.unlock()
	b.amend(func(h *health) { h.downSince, h.failedAt, h.skipTill = h.downSince-d, h.failedAt-d, h.skipTill-d })
}

func TestABackendThatKeepsFailingIsTriedLessAndLessOften(t *testing.T) {
	for trouble, want := range map[State][]int{Failing: {1, 2, 4, 8, 16, 32, 32}, Unreachable: {1, 2, 4, 8, 8}} {
		h, now := health{trouble: Up}, time.Hour
		for _, seconds := range want {
			h.markDown(trouble, now, now)
			h.markDown(trouble, now, now) // one that was under way with it
			if now += time.Duration(seconds) * time.Second; h.prospect(now-1) == good || h.prospect(now) != good {
				t.Fatalf("%s: passed over for %v, want %d s", trouble, h.backoff, seconds)
			}
		}
	}
}

func TestOneRequestAtATimeFindsOutWhetherAFailingBackendIsBack(t *testing.T) {
	bad, other := startEcho(t, anyPort), startEcho(t, anyPort)
	opts := Options{Targets: []Target{bad.target}, StallTimeout: time.Hour}
	p := startPool(t, opts)
	b, slow := p.first(), p.take(Claim{})
	p.failRequests(failingStreak)
	if slow.Succeeded(); p.Backends()[0].State != "failing" {
		t.Fatal("a request from before the trouble cleared it")
	}
	slow.Discard()
	opts.Targets = append(opts.Targets, other.target)
	p.Reconfigure(opts)

	p.passTime(b, firstBackoff)
	for _, abandoned := range []bool{true, false} {
		var trials []*Conn
		for _, c := range p.takeMany(4) {
			if c.backend == b {
				trials = append(trials, c)
			}
		}
		if len(trials) != 1 {
			t.Fatalf("it got %d of 4 requests", len(trials))
		}
		if !abandoned {
			trials[0].Succeeded()
		}
		trials[0].Discard()
	}
	if state := p.Backends()[0].State; state != "up" {
		t.Errorf("it is %s", state)
	}
}

func TestOneMissedProbeIsForgiven(t *testing.T) {
	asked, answers := make(chan struct{}), make(chan error)
	p := startPool(t, Options{Probe: func(io.ReadWriter, string) error {
		select {
		case asked <- struct{}{}:
			return <-answers
		case <-t.Context().Done():
			return nil
		}
	}}, startEcho(t, anyPort))
	p.probeInterval = time.Millisecond
	go p.Watch(t.Context())
	<-asked
	if p.Ready() {
		t.Error("it is ready before any probe")
	}
	for i, step := range []struct {
		answer error
		ready  bool
	}{{errBroken, false}, {nil, true}, {errBroken, true}, {nil, true}, {errBroken, true}, {errBroken, false}, {nil, true}} {
		answers <- step.answer
		<-asked // which follows the record of the last
		if p.Ready() != step.ready || (p.Backends()[0].State == "up") != step.ready {
			t.Errorf("after probe %d: %+v", i, p.Backends())
		}
	}
	close(answers)
}

func TestABoundConnectionOutlastsTheIdleCapsAndNotTheIdleTimeout(t *testing.T) {
	opts := Options{Targets: []Target{startEcho(t, anyPort).target}, MaxIdle: 1}
	p, client := startPool(t, opts), Client{Conn: 1}
	bound := p.take(Claim{Client: client, Bind: true})
	recycle(bound)
	recycle(p.takeMany(5)...)
	p.awaitMetric(2, "upstream_idle_connections")
	if p.take(Claim{Client: client}) != bound {
		t.Fatal("the client lost its connection")
	}

	opts.QueueTimeout, opts.IdleTimeout = time.Millisecond, time.Millisecond
	p.Reconfigure(opts)
	p.mustFail(Claim{Client: client}, ErrOverloaded)
	recycle(bound)
	p.awaitMetric(0, "upstream_idle_connections")
	if p.take(Claim{Client: client}).Bound() {
		t.Error("a new connection was bound with no credentials")
	}
}
