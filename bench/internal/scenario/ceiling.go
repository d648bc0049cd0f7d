package scenario

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/fastserve/fastserve/bench/internal/chart"
	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
	"github.com/fastserve/fastserve/bench/internal/proc"
)

// Ceiling shows what happens as idle connections outgrow the descriptor limit.
var Ceiling = harness.Section{
	Name: "ceiling", Summary: "memory and a newcomer's latency as idle connections outgrow the descriptor limit", Run: runCeiling,
}

const (
	descriptorLimit  = 15_000 // the server's, set below the clients' so that they can outgrow it
	crowdStep        = 2_000
	stagesBelowLimit = descriptorLimit / crowdStep
	largestCrowd     = 18_000
	newcomers        = 200 // timed at each step
	newcomerTimeout  = 5 * time.Second
	// A server may spare connections that have only just turned idle. Real idle connections are older than that.
	ageing = 500 * time.Millisecond
)

var ceilingPeers = []peer.Peer{
	peer.Fastserve,
	peer.Fastserve.With("--max-connections", "5000").As("fastserve, ceiling 5,000"),
	peer.Fasthttp,
}

// crowdStage is a server's state once a number of clients have connected and gone idle.
type crowdStage struct {
	clients          int
	descriptors, rss int64
	slab             int64 // the whole machine's kernel objects
	p50, p99         time.Duration
}

// growth is the stages that a server reached, and the number of the client that got no answer, if any.
type growth struct {
	stages     []crowdStage
	unanswered int
}

func runCeiling(ctx context.Context, env *harness.Env) (*harness.Report, error) {
	table := harness.Table{Header: []string{"Server", "Idle clients", "Descriptors", "Resident", "Newcomer p50", "Newcomer p99"}}
	var growths []growth
	for _, p := range ceilingPeers {
		env.Progress("ceiling: %s", p.Name)
		g, err := grow(ctx, env, p)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", p.Name, err)
		}
		growths = append(growths, g)
		for i, s := range g.stages {
			if i == 0 || i == stagesBelowLimit-1 || i == len(g.stages)-1 {
				table.Add(p.Name, count(int64(s.clients)), count(s.descriptors), harness.MiB(float64(s.rss)), harness.Latency(s.p50), harness.Latency(s.p99))
			}
		}
		if g.unanswered > 0 {
			table.Add(p.Name, count(int64(g.unanswered)), "–", "–", "no answer", "no answer")
		}
	}
	const key = "Lower is better in every panel. A line ends where its server stops answering."
	figure := &chart.Figure{Title: "Idle clients against a limit of " + count(descriptorLimit) + " descriptors", Key: key, Panels: []chart.Panel{
		plotGrowth(growths, chart.Lines{Title: "Resident memory", YLabel: "MiB", LogY: true}, func(s crowdStage) float64 { return float64(s.rss) / (1 << 20) }),
		plotGrowth(growths, chart.Lines{Title: "Open descriptors", YLabel: "descriptors"}, func(s crowdStage) float64 { return float64(s.descriptors) }),
		plotGrowth(growths, chart.Lines{Title: "A newcomer's first reply, p50", YLabel: "µs"}, func(s crowdStage) float64 { return s.p50.Seconds() * 1e6 }),
		plotGrowth(growths, chart.Lines{Title: "A newcomer's first reply, p99", YLabel: "µs"}, func(s crowdStage) float64 { return s.p99.Seconds() * 1e6 }),
	}}
	return &harness.Report{Tables: []harness.Table{table, estimateMillion(growths[0], growths[2])}, Figure: figure}, nil
}

func plotGrowth(growths []growth, panel chart.Lines, figure func(crowdStage) float64) chart.Lines {
	panel.XLabel = "idle clients"
	for i, g := range growths {
		series := chart.Series{Name: ceilingPeers[i].Name}
		if g.unanswered > 0 {
			series.Name += " (stops answering)"
		}
		for _, s := range g.stages {
			series.Points = append(series.Points, chart.Point{X: float64(s.clients), Y: figure(s)})
		}
		panel.Series = append(panel.Series, series)
	}
	return panel
}

func grow(ctx context.Context, env *harness.Env, p peer.Peer) (g growth, err error) {
	server, err := p.Start(ctx, env, peer.Setup{})
	if err != nil {
		return g, err
	}
	defer server.Stop()
	if err := server.LimitDescriptors(descriptorLimit); err != nil {
		return g, err
	}
	crowd := &load.Crowd{Endpoint: load.Endpoint{Addr: server.Addr, Timeout: newcomerTimeout}}
	defer crowd.Close()
	for clients := crowdStep; clients <= largestCrowd; clients += crowdStep {
		latencies, err := arrive(ctx, crowd, clients)
		if err != nil && len(g.stages) >= stagesBelowLimit && ctx.Err() == nil && !errors.Is(err, syscall.EMFILE) { // EMFILE would be the clients' own
			g.unanswered = crowd.Size() + 1
			return g, nil
		} else if err != nil {
			return g, err
		}
		s := crowdStage{clients: clients, p50: harness.Percentile(latencies, 50), p99: harness.Percentile(latencies, 99)}
		var errs [3]error
		s.rss, errs[0] = server.RSS()
		s.descriptors, errs[1] = server.Descriptors()
		s.slab, errs[2] = proc.Kilobytes("/proc/meminfo", "Slab")
		if err := errors.Join(errs[:]...); err != nil {
			return g, err
		}
		g.stages = append(g.stages, s)
	}
	return g, nil
}

// arrive grows the crowd and times the last to join. They stay, so that at a limit each needs a place of its own.
func arrive(ctx context.Context, crowd *load.Crowd, clients int) ([]time.Duration, error) {
	if err := crowd.Grow(ctx, clients-newcomers); err != nil {
		return nil, err
	}
	if err := harness.Sleep(ctx, ageing); err != nil {
		return nil, err
	}
	latencies := make([]time.Duration, newcomers)
	for i := range latencies {
		var err error
		if latencies[i], err = crowd.Join(); err != nil {
			return nil, err
		}
	}
	return latencies, nil
}

// perClient returns how much a figure grew for each client, over the stages below the descriptor limit.
func (g growth) perClient(figure func(crowdStage) int64) float64 {
	first, last := g.stages[0], g.stages[stagesBelowLimit-1]
	return float64(figure(last)-figure(first)) / float64(last.clients-first.clients)
}

func estimateMillion(fastserve, fasthttp growth) harness.Table {
	// Both ends of each connection are on this machine, and the server has only one of them.
	kernel := fastserve.perClient(func(s crowdStage) int64 { return s.slab }) / 2
	table := harness.Table{
		Caption: "An estimate, not a measurement: the growth above, extended to a million idle connections.",
		Header:  []string{"Server", "Process, per connection", "Kernel, per connection", "A million connections"},
	}
	add := func(name string, g growth) {
		process := g.perClient(func(s crowdStage) int64 { return s.rss })
		table.Add(name, harness.Count(process)+" B", harness.Count(kernel)+" B", fmt.Sprintf("about %.1f GiB", (process+kernel)*1e6/(1<<30)))
	}
	add(peer.Fastserve.Name, fastserve)
	add(peer.Fasthttp.Name, fasthttp)
	return table
}
