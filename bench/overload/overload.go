// Package overload is the experiment that offers a server up to ten times the
// load it can carry, and counts the replies that beat a gateway's deadline.
package overload

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
)

// Section runs the experiment. Each load is offered once, for five times the
// harness's duration; --peers chooses among the policies.
var Section = harness.Section{
	Name:    "overload",
	Summary: "replies inside a deadline from 0.5x to 10x load: no limit, a fixed limit, target_latency",
	Run:     run,
}

const (
	serverPackage = "bench/overload/server"
	deadline      = 500 * time.Millisecond
	target        = 250 * time.Millisecond
	probeRate     = 20 // health checks per second
)

// Loads are multiples of the capacity.
var (
	quickLoads = []float64{0.8, 3, 10}
	fullLoads  = []float64{0.5, 0.8, 1.2, 2, 3, 5, 10}
)

type workload struct {
	name, title, path string
	clients           int // just enough to keep the bottleneck busy
}

var workloads = []workload{
	{"cpu-2ms", "2 ms of CPU", "/cpu?ms=2", 2},
	{"cpu-20ms", "20 ms of CPU", "/cpu?ms=20", 1},
	{"dependency", "A dependency with 8 places, 20 ms each", "/dependency", 9},
}

type policy struct {
	name  string
	flags func(capacity float64) []string
}

const adaptive = "target_latency"

var policies = []policy{
	{"none", func(float64) []string { return nil }},
	// The best case for a fixed limit: sized from the capacity just measured.
	{"max_requests", func(capacity float64) []string {
		return []string{"--max-requests", strconv.Itoa(1 + int(capacity*target.Seconds()/2))}
	}},
	{adaptive, func(float64) []string { return []string{"--target-latency", target.String()} }},
}

// trial is one workload at one load under one policy.
type trial struct {
	workload workload
	policy   policy
	load     float64 // a multiple of the capacity
	capacity float64 // replies per second
	length   time.Duration

	requests, probes []exchange
}

func run(ctx context.Context, env *harness.Env) (*harness.Report, error) {
	chosenWorkloads := choose(workloads, env.Workloads, func(w workload) string { return w.name })
	chosenPolicies := choose(policies, env.Peers, func(p policy) string { return p.name })
	if len(chosenWorkloads) == 0 || len(chosenPolicies) == 0 {
		return nil, fmt.Errorf("--workloads may name cpu-2ms, cpu-20ms and dependency, and --peers none, max_requests and %s", adaptive)
	}
	loads := quickLoads
	if env.Full {
		loads = fullLoads
	}
	var trials []trial
	for _, w := range chosenWorkloads {
		for _, load := range loads {
			// Measured afresh each time, as a shared machine's speed drifts.
			capacity, err := measureCapacity(ctx, env, w)
			if err != nil {
				return nil, err
			}
			for _, p := range chosenPolicies {
				env.Progress("%s at %gx of %.0f/s, %s", w.name, load, capacity, p.name)
				t := trial{workload: w, policy: p, load: load, capacity: capacity, length: 5 * env.Duration}
				if err := t.run(ctx, env); err != nil {
					return nil, err
				}
				trials = append(trials, t)
			}
		}
	}
	return report(trials), nil
}

// choose returns the items that have one of the names, or all if there are no names.
func choose[T any](items []T, names []string, name func(T) string) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool {
		return len(names) > 0 && !slices.Contains(names, name(item))
	})
}

func measureCapacity(ctx context.Context, env *harness.Env, w workload) (float64, error) {
	server, err := env.Serve(ctx, serverPackage)
	if err != nil {
		return 0, err
	}
	defer server.Stop()
	g := gateway{addr: server.Addr, deadline: 10 * time.Second}
	defer g.close()
	rates := make([]float64, 5) // their median is proof against a hiccup
	for i := range rates {
		if rates[i], err = g.saturate(ctx, w.path, w.clients, env.Duration/4); err != nil {
			return 0, err
		}
	}
	return harness.Summarise(rates).Median, nil
}

// run starts a new server, so the load meets a gate that has learned nothing.
func (t *trial) run(ctx context.Context, env *harness.Env) error {
	server, err := env.Serve(ctx, serverPackage, t.policy.flags(t.capacity)...)
	if err != nil {
		return err
	}
	defer server.Stop()
	clients, prober := gateway{addr: server.Addr, deadline: deadline}, gateway{addr: server.Addr, deadline: deadline}
	defer clients.close()
	defer prober.close()

	var probing sync.WaitGroup
	probing.Go(func() { t.probes = prober.offer(ctx, "/health", probeRate, t.length) })
	t.requests = clients.offer(ctx, t.workload.path, t.load*t.capacity, t.length)
	probing.Wait()
	return ctx.Err()
}
