//go:build linux

package faults

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/lifecycle"
)

var (
	firstSeed = flag.Uint64("model.first", 0, "the first seed of TestModel")
	seeds     = flag.Uint64("model.seeds", 3, "how many seeds TestModel runs at each number of loops")
)

const (
	modelClients     = 16
	modelRequests    = 5  // the limit on handlers
	modelConnections = 12 // the ceiling, when there is one

	shortestTimeout = 40 * time.Millisecond
	evictionGrace   = 500 * time.Millisecond // the engine's

	// A model drains when it has run this long, which outlasts the graces before an
	// eviction, and has handled this many requests.
	modelTime, modelWork = 1500 * time.Millisecond, 300
)

// A model is one server with everything happening to it at once. The seed decides
// what each client does, though not how their steps interleave.
type model struct {
	*server
	ledger
	endpoints []kit.Endpoint

	// A server with neither never wakes a connection by itself, so a lost event
	// shows as a client that hangs.
	ceiling, timeouts bool

	draining              atomic.Bool
	handlers, connections peak
}

// A peak is a count, and the most it has been.
type peak struct{ now, most atomic.Int64 }

func (p *peak) add(n int64) { p.note(p.now.Add(n)) }

func (p *peak) note(n int64) {
	for most := p.most.Load(); n > most && !p.most.CompareAndSwap(most, n); {
		most = p.most.Load()
	}
}

func TestModel(t *testing.T) {
	for _, loops := range []int{1, 8} {
		t.Run(fmt.Sprint("loops=", loops), func(t *testing.T) {
			previous := runtime.GOMAXPROCS(loops)
			t.Cleanup(func() { runtime.GOMAXPROCS(previous) })
			slots := make(chan struct{}, 3) // so that many seeds take longer, and not more memory
			for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
				t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
					t.Parallel()
					slots <- struct{}{}
					defer func() { <-slots }()
					newModel(t, seed).run(seed)
				})
			}
		})
	}
}

// newModel takes its switches from the seed's remainders, so that any 24 seeds in a
// row cover every combination.
func newModel(t *testing.T, seed uint64) *model {
	m := &model{ceiling: seed%3 != 2, timeouts: seed%3 == 1}
	base := &fasthttp.Server{
		Handler: m.handle, ConnState: m.countConnection, MaxIdleWorkerDuration: 20 * time.Millisecond,
		StreamRequestBody: seed&1 != 0, ReduceMemoryUsage: seed&4 != 0,
	}
	options := []engine.Option{
		engine.WithHandshakeTimeout(kit.Patience), engine.WithDrainDelay(50 * time.Millisecond),
		engine.WithHeadTimeout(0), engine.WithReadTimeout(0), engine.WithIdleTimeout(0),
	}
	if m.ceiling {
		options = append(options, engine.WithMaxConnections(modelConnections))
	}
	if seed&2 != 0 {
		options = append(options, engine.WithCancelOnDisconnect())
	}
	m.server = newServer(t, base, options...)
	kit.Check(t, m.gate.SetMaxRequests(modelRequests))
	for _, tr := range kit.Transports {
		m.endpoints = append(m.endpoints, m.Open(tr))
	}
	return m
}

func (m *model) countConnection(_ net.Conn, state fasthttp.ConnState) {
	switch state {
	case fasthttp.StateNew:
		m.connections.add(1)
		m.connections.note(int64(m.GetOpenConnectionsCount()))
	case fasthttp.StateClosed, fasthttp.StateHijacked:
		m.connections.add(-1)
	}
}

func (m *model) run(seed uint64) {
	t := m.T
	var clients sync.WaitGroup
	for i := range uint64(modelClients) {
		clients.Go((&actor{model: m, dice: dice{rand.New(rand.NewPCG(seed, i+1))}, dawdles: i < 5}).act)
	}
	d := dice{rand.New(rand.NewPCG(seed, 0))}
	for began := time.Now(); time.Since(began) < modelTime || m.handledCount() < modelWork && time.Since(began) < kit.Patience; {
		m.reconfigure(d)
		d.pause(150 * time.Millisecond)
	}
	m.draining.Store(true)
	if err := m.Stop(); err != nil {
		t.Errorf("the drain failed: %v", err)
	}
	clients.Wait()

	m.audit(t)
	if most := m.handlers.most.Load(); most > modelRequests {
		t.Errorf("%d handlers ran at once, over the limit of %d", most, modelRequests)
	}
	if most := m.connections.most.Load(); m.ceiling && most > modelConnections {
		t.Errorf("%d connections were open at once, over the ceiling of %d", most, modelConnections)
	}
	if n := m.connections.now.Load(); n != 0 {
		t.Errorf("ConnState never heard the end of %d connections", n)
	}
	if got, want := m.Metric(kit.Panics), int(m.broken.Load()); got != want {
		t.Errorf("%d panics, of which the handler meant %d:\n%s", got, want, m.Log)
	}
	m.awaitEmpty()
	happened := kit.ReadMetrics(m.Server.Server)
	maps.DeleteFunc(happened, func(_ string, n int) bool { return n == 0 })
	t.Logf("%d handled; %v", m.handledCount(), happened)
	if t.Failed() {
		t.Logf("the server's log:\n%s", m.Log)
	}
}

// reconfigure never raises a limit above the model's.
func (m *model) reconfigure(d dice) {
	options := []engine.Option{
		engine.WithLifecycle(lifecycle.Policy{MaxAge: pick(d, 0, 0, 50*time.Millisecond), MaxRequestCount: pick(d, 0, 0, 3, 20), Jitter: 0.1}),
		engine.WithMaxBufferedBytes(pick[int64](d, 0, 300*kib, 64*mib)),
		engine.WithKeepAliveHeader(d.oneIn(2)),
	}
	if m.ceiling {
		options = append(options, engine.WithMaxConnections(pick(d, modelConnections, modelConnections, modelConnections-3)))
	}
	if m.timeouts {
		timeout := func() time.Duration { return pick(d, shortestTimeout, 5*shortestTimeout, 2*time.Second, 2*time.Second) }
		options = append(options, engine.WithHeadTimeout(timeout()), engine.WithReadTimeout(timeout()), engine.WithIdleTimeout(timeout()))
	}
	if err := errors.Join(m.Reconfigure(options...), m.gate.SetMaxRequests(pick(d, modelRequests, modelRequests, 2))); err != nil {
		m.T.Error(err)
	}
}

type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool         { return d.IntN(n) == 0 }
func (d dice) pause(most time.Duration) { time.Sleep(time.Duration(d.Int64N(int64(most)))) }

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }
