package scenario

import (
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/bench/internal/chart"
	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
	"github.com/fastserve/fastserve/bench/internal/stdroutes"
)

// Reuse shows what keeping a connection, or opening it ahead of time, saves.
var Reuse = harness.Section{
	Name: "reuse", Summary: "reused against new connections, plain and TLS, and a warmed against a cold upstream pool", Run: runReuse,
}

const (
	requestsPerRound = 400
	burstSize        = 32
	backendMillis    = 5 // long enough that each request of a burst needs a connection of its own
)

// trial gathers the latencies of one case, and the connections that were opened while requests waited.
type trial struct {
	name      string
	reuses    bool
	run       func(*trial) error
	latencies []time.Duration
	opened    int64
}

func runReuse(ctx context.Context, env *harness.Env) (*harness.Report, error) {
	cert, err := peer.NewCertificate(env.Dir)
	if err != nil {
		return nil, err
	}
	plain := func(t *trial) error { return t.sequential(ctx, env, nil) }
	secure := func(t *trial) error { return t.sequential(ctx, env, cert) }
	pool := func(t *trial) error { return t.firstBurst(ctx, env) }
	trials := []*trial{
		{name: "plain, reused", reuses: true, run: plain}, {name: "plain, new", run: plain},
		{name: "TLS, reused", reuses: true, run: secure}, {name: "TLS, new", run: secure},
		{name: "pool, warmed", reuses: true, run: pool}, {name: "pool, cold", run: pool},
	}
	for round := range env.Rounds {
		env.Progress("reuse: round %d/%d", round+1, env.Rounds)
		for _, t := range trials {
			if err := t.run(t); err != nil {
				return nil, fmt.Errorf("%s: %w", t.name, err)
			}
		}
	}
	table := harness.Table{Header: []string{"Case", "p50", "p99", "Requests", "Connections opened for them"}}
	for _, t := range trials {
		table.Add(t.name, harness.Latency(harness.Percentile(t.latencies, 50)), harness.Latency(harness.Percentile(t.latencies, 99)),
			count(int64(len(t.latencies))), count(t.opened))
	}
	figure := &chart.Figure{Title: "Latency with and without a connection ready", Key: "Milliseconds; lower is better.", Panels: []chart.Panel{
		latencyBars("One client (ms)", trials[:4]),
		latencyBars(fmt.Sprintf("The first %d requests to a %d ms HTTPS backend (ms)", burstSize, backendMillis), trials[4:]),
	}}
	return &harness.Report{Tables: []harness.Table{table}, Figure: figure}, nil
}

func latencyBars(title string, trials []*trial) chart.Bars {
	bars := chart.Bars{Title: title}
	for _, p := range []float64{50, 99} {
		for _, t := range trials {
			bars.Bars = append(bars.Bars, chart.Bar{
				Label: fmt.Sprintf("p%g %s", p, t.name), Value: 1000 * harness.Percentile(t.latencies, p).Seconds(), Highlight: t.reuses,
			})
		}
	}
	return bars
}

// sequential times one request after another, connecting included.
func (t *trial) sequential(ctx context.Context, env *harness.Env, cert *peer.Certificate) error {
	server, err := peer.Fastserve.Start(ctx, env, peer.Setup{Cert: cert})
	if err != nil {
		return err
	}
	defer server.Stop()
	perConnection := 1
	if t.reuses {
		perConnection = requestsPerRound
	}
	for range requestsPerRound / perConnection {
		if err := t.converse(load.Endpoint{Addr: server.Addr, TLS: cert.Client()}, perConnection); err != nil {
			return err
		}
	}
	return nil
}

func (t *trial) converse(at load.Endpoint, requests int) error {
	began := time.Now()
	conn, err := at.Dial()
	if err != nil {
		return err
	}
	defer conn.Reset()
	t.opened++
	for range requests {
		if _, err := conn.Do(load.Plaintext); err != nil {
			return err
		}
		t.latencies, began = append(t.latencies, time.Since(began)), time.Now()
	}
	return nil
}

// firstBurst times the first requests through a proxy that has just turned ready.
func (t *trial) firstBurst(ctx context.Context, env *harness.Env) error {
	var accepted atomic.Int64
	backend := httptest.NewUnstartedServer(http.HandlerFunc(stdroutes.Handler))
	backend.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError) // the proxy is killed in mid-connection
	backend.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			accepted.Add(1)
		}
	}
	backend.StartTLS()
	defer backend.Close()
	roots := filepath.Join(env.Dir, "backend.pem")
	if err := os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: backend.Certificate().Raw}), 0o600); err != nil {
		return err
	}
	warm := 0
	if t.reuses {
		warm = burstSize
	}
	proxy, err := env.Serve(ctx, peer.CommandPackage, "--proxy", backend.URL, "--proxy-ca-file", roots, "--proxy-warm-connections", strconv.Itoa(warm))
	if err != nil {
		return err
	}
	defer proxy.Stop()
	at := load.Endpoint{Addr: proxy.Addr}
	if err := at.AwaitReady(ctx); err != nil {
		return err
	}
	before := accepted.Load()
	latencies, err := burst(at)
	t.latencies, t.opened = append(t.latencies, latencies...), t.opened+accepted.Load()-before
	return err
}

// burst sends requests all at once, on connections that are open already.
func burst(at load.Endpoint) ([]time.Duration, error) {
	conns := make([]*load.Conn, burstSize)
	for i := range conns {
		conn, err := at.Dial()
		if err != nil {
			return nil, err
		}
		defer conn.Close()
		conns[i] = conn
	}
	latencies, errs := make([]time.Duration, burstSize), make([]error, burstSize)
	var running sync.WaitGroup
	began := time.Now()
	for i, conn := range conns {
		running.Go(func() {
			_, errs[i] = conn.Do(load.Sleep(backendMillis))
			latencies[i] = time.Since(began)
		})
	}
	running.Wait()
	return latencies, errors.Join(errs...)
}
