// Package overload is the experiment that offers a server up to ten times the
// load it can carry, and counts the replies that beat a gateway's deadline.
package overload

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/peer"
)

// Section runs the experiment, once. --workloads chooses its rows and --peers its setups.
var Section = harness.Section{
	Name:    "overload",
	Summary: "replies inside a deadline at up to 10x load: target_latency against failsafe-go and fixed limits",
	Run:     run,
}

const (
	serverPackage = "bench/overload/server"
	probeRate     = 20   // health checks a second, each on a new connection
	maxRate       = 4500 // requests a second, of all the trials that run at once
)

// cpuLoads are multiples of the capacity.
var cpuLoads = []float64{0.8, 3, 10}

// A setup is a server and the way to it.
type setup struct {
	name         string
	http2, proxy bool
	flags        func(workload) []string // of the proxy, if there is one
}

func targetLatency(w workload) []string {
	flags := []string{"--target-latency", w.target.String()}
	if w.name == "critical" {
		flags = append(flags, "--critical-paths", "/critical")
	}
	return flags
}

var (
	overHTTP1 = setup{name: "http1", flags: targetLatency}
	overHTTP2 = setup{name: "http2", flags: targetLatency, http2: true}
	proxied   = setup{name: "proxy", flags: targetLatency, proxy: true}
	failsafe  = setup{name: "failsafe-go", flags: func(workload) []string { return []string{"--failsafe"} }}
	unlimited = setup{name: "none", flags: func(workload) []string { return nil }}
	// The best case for a fixed limit: sized from the capacity just measured.
	fixed = setup{name: "max_requests", flags: func(w workload) []string {
		return []string{"--max-requests", strconv.Itoa(1 + int(w.capacity*w.target.Seconds()/2))}
	}}

	waitingSetups   = []setup{overHTTP1, overHTTP2, proxied, failsafe}
	computingSetups = []setup{overHTTP1, overHTTP2, failsafe, fixed, unlimited}
)

// trial is one workload on one setup.
type trial struct {
	workload
	setup setup
	load  float64       // for a computing workload: a multiple of the capacity
	unit  time.Duration // the harness's duration

	sent   [][]exchange // by flow, without the warm-up's
	probes []exchange
}

func run(ctx context.Context, env *harness.Env) (*harness.Report, error) {
	workloadName, setupName := func(w workload) string { return w.name }, func(s setup) string { return s.name }
	if err := errors.Join(
		check("workload", env.Workloads, append(waiting(), computing()...), workloadName),
		check("peer", env.Peers, append([]setup{proxied}, computingSetups...), setupName),
	); err != nil {
		return nil, err
	}
	for _, pkg := range []string{serverPackage, peer.CommandPackage} { // before trials ask for them side by side
		if _, err := env.Build(ctx, pkg); err != nil {
			return nil, err
		}
	}
	waited, err := runWaiting(ctx, env, choose(waiting(), env.Workloads, workloadName), choose(waitingSetups, env.Peers, setupName))
	if err != nil {
		return nil, err
	}
	computed, err := runComputing(ctx, env, choose(computing(), env.Workloads, workloadName), choose(computingSetups, env.Peers, setupName))
	if err != nil {
		return nil, err
	}
	if len(waited)+len(computed) == 0 {
		return nil, errors.New("none of these peers runs these workloads")
	}
	return report(waited, computed), nil
}

func check[T any](kind string, names []string, items []T, name func(T) string) error {
	var known []string
	for _, item := range items {
		known = append(known, name(item))
	}
	if i := slices.IndexFunc(names, func(n string) bool { return !slices.Contains(known, n) }); i >= 0 {
		return fmt.Errorf("no %s %q runs here: choose from %q", kind, names[i], known)
	}
	return nil
}

// choose returns the items that have one of the names, or all if there are no names.
func choose[T any](items []T, names []string, name func(T) string) []T {
	return slices.DeleteFunc(slices.Clone(items), func(item T) bool {
		return len(names) > 0 && !slices.Contains(names, name(item))
	})
}

// runWaiting runs trials side by side, as many as leave the CPUs time to spare.
func runWaiting(ctx context.Context, env *harness.Env, workloads []workload, setups []setup) (trials []*trial, err error) {
	group, ctx := errgroup.WithContext(ctx)
	room := semaphore.NewWeighted(maxRate)
	for _, w := range workloads {
		var rate int64
		for _, f := range w.flows {
			rate += int64(f.rate)
		}
		for _, s := range setups {
			if err := room.Acquire(ctx, rate); err != nil {
				return nil, errors.Join(group.Wait(), err)
			}
			env.Progress("%s, %s", w.name, s.name)
			t := &trial{workload: w, setup: s, unit: env.Duration}
			trials = append(trials, t)
			group.Go(func() error {
				defer room.Release(rate)
				return t.run(ctx, env)
			})
		}
	}
	return trials, group.Wait()
}

func runComputing(ctx context.Context, env *harness.Env, workloads []workload, setups []setup) (trials []*trial, err error) {
	for _, w := range workloads {
		for _, load := range cpuLoads {
			for i, s := range setups {
				if i == 0 { // afresh for each load, as a shared machine's speed drifts
					if w.capacity, err = measureCapacity(ctx, env, w.flows[0].paths[0]); err != nil {
						return nil, err
					}
					w.flows[0].rate = load * w.capacity
				}
				env.Progress("%s at %gx of %.0f/s, %s", w.name, load, w.capacity, s.name)
				t := &trial{workload: w, setup: s, load: load, unit: env.Duration}
				if err := t.run(ctx, env); err != nil {
					return nil, err
				}
				trials = append(trials, t)
			}
		}
	}
	return trials, nil
}

// measureCapacity returns the replies a second that two clients get, each sending its
// next request as soon as the last is answered. That is just enough to keep a CPU busy.
func measureCapacity(ctx context.Context, env *harness.Env, path string) (float64, error) {
	server, err := env.Serve(ctx, serverPackage)
	if err != nil {
		return 0, err
	}
	defer server.Stop()
	g := gateway{addr: server.Addr}
	defer g.close()
	var medians [2]float64
	var clients errgroup.Group
	for client := range medians {
		clients.Go(func() error {
			rates := make([]float64, 5) // their median is proof against a hiccup
			for i := range rates {
				start, replies := time.Now(), 0.0
				for ; time.Since(start) < env.Duration/4; replies++ {
					if g.send(ctx, path, time.Now().Add(10*time.Second)) != answered {
						return errors.New("a request failed while measuring capacity")
					}
				}
				rates[i] = replies / time.Since(start).Seconds()
			}
			medians[client] = harness.Summarise(rates).Median
			return nil
		})
	}
	err = clients.Wait()
	return medians[0] + medians[1], err
}

// run offers the workload to servers of its own.
func (t *trial) run(ctx context.Context, env *harness.Env) error {
	pkg, flags := serverPackage, t.setup.flags(t.workload)
	warm, length := t.units(t.warmUp), t.units(t.length)
	hangs := []string{"--hang-after", warm.String()}
	if t.setup.proxy {
		backend, err := env.Serve(ctx, serverPackage, hangs...)
		if err != nil {
			return err
		}
		defer backend.Stop()
		pkg, flags = peer.CommandPackage, append(flags, "--proxy", "http://"+backend.Addr)
	} else {
		flags = append(flags, hangs...)
	}
	server, err := env.Serve(ctx, pkg, flags...)
	if err != nil {
		return err
	}
	defer server.Stop()

	var clients sync.WaitGroup
	offer := func(f flow, seed int, noReuse bool, into *[]exchange) {
		g := gateway{addr: server.Addr, client: f.client, http2: t.setup.http2, noReuse: noReuse, deadline: t.deadline}
		clients.Go(func() {
			all := g.offer(ctx, f.paths, f.instants(uint64(seed), warm, length))
			*into = slices.DeleteFunc(all, func(e exchange) bool { return e.due < warm })
		})
	}
	t.sent = make([][]exchange, len(t.flows))
	for i, f := range t.flows {
		offer(f, i, false, &t.sent[i])
	}
	offer(flow{paths: []string{"/health"}, before: probeRate, rate: probeRate, batch: 1}, 0, true, &t.probes)
	clients.Wait()
	return ctx.Err()
}

func (t *trial) units(n int) time.Duration { return time.Duration(n) * t.unit }
