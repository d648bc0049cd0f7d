package compare

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
	"github.com/fastserve/fastserve/bench/internal/proc"
)

// The sections of this package.
var (
	Pinned   = suite{workloads: http1}.section("compare", "HTTP/1.1 workloads against the peers, server and wrk pinned apart")
	Unpinned = suite{workloads: unpinned(keepAlive, pipelined), unpinned: true}.section("unpinned", "keep-alive and pipelining with a loop on every CPU")
	Overhead = suite{workloads: []workload{overhead}}.section("overhead", "what the gate, the lifecycle advisor and metrics cost")
	TLS      = suite{workloads: encrypted}.section("tls", "HTTP/1.1 over TLS against fasthttp")
	HTTP2    = suite{workloads: http2}.section("http2", "HTTP/2 over TLS against nginx, h2o and net/http")
	Proxy    = suite{workloads: proxied}.section("proxy", "fastserve --proxy against nginx with upstream keep-alive")
)

const extraRounds = 3 // the most rounds for a peer that no target depends on

type suite struct {
	workloads []workload
	unpinned  bool
}

// unpinned returns the workloads without their targets, which are set for pinned runs.
func unpinned(workloads ...workload) []workload {
	for i := range workloads {
		w := &workloads[i]
		w.peers, w.extras, w.targets = pair, []peer.Peer{peer.NetHTTP, peer.Nginx}, nil
	}
	return workloads
}

// entrant is a server and its runs under one workload, by round.
type entrant struct {
	peer.Peer
	rounds int
	runs   []run
}

// contest is a workload and the servers chosen for it.
type contest struct {
	workload
	entrants []*entrant
}

func (s suite) section(name, summary string) harness.Section {
	return harness.Section{Name: name, Summary: summary, Run: func(ctx context.Context, env *harness.Env) (*harness.Report, error) {
		contests, err := s.plan(env.Options)
		if err != nil {
			return nil, err
		}
		for _, c := range contests {
			if err := s.hold(ctx, env, c); err != nil {
				return nil, fmt.Errorf("%s: %w", c.name, err)
			}
		}
		return report(contests), nil
	}}
}

// plan picks the workloads and servers that the options ask for.
func (s suite) plan(opts harness.Options) ([]contest, error) {
	var contests []contest
	var names []string
	var known []peer.Peer
	for _, w := range s.workloads {
		names, known = append(names, w.name), slices.Concat(known, w.peers, w.extras)
		if len(opts.Workloads) > 0 && !slices.Contains(opts.Workloads, w.name) {
			continue
		}
		if c := (contest{w, w.enter(opts)}); len(c.entrants) > 0 {
			contests = append(contests, c)
		}
	}
	for _, name := range opts.Workloads {
		if !slices.Contains(names, name) {
			return nil, fmt.Errorf("no workload %q runs here: choose from %q", name, names)
		}
	}
	if err := peer.CheckNames(known, opts.Peers); err != nil {
		return nil, err
	}
	if len(contests) == 0 {
		return nil, errors.New("none of these peers runs these workloads")
	}
	return contests, nil
}

func (w workload) enter(opts harness.Options) []*entrant {
	var entrants []*entrant
	add := func(rounds int, peers ...peer.Peer) {
		for _, p := range peers {
			entrants = append(entrants, &entrant{Peer: p, rounds: rounds})
		}
	}
	rounds := opts.Rounds * max(1, w.repeat)
	add(rounds, peer.Choose(w.peers, opts.Peers)...)
	if len(opts.Peers) > 0 {
		add(rounds, peer.Choose(w.extras, opts.Peers)...)
	} else if opts.Full {
		add(min(rounds, extraRounds), w.extras...)
	}
	// The user's server is sure to have only /plaintext, unless they named the workload.
	if opts.Command != "" && !w.tls && !w.backend && (w.request.Path == load.Plaintext.Path || len(opts.Workloads) > 0) {
		add(rounds, peer.Own(opts.Command))
	}
	return entrants
}

// hold runs a contest. Every other round goes in reverse, so that drift in the machine's speed favours no one.
func (s suite) hold(ctx context.Context, env *harness.Env, c contest) (err error) {
	setup := peer.Setup{CPUs: env.ServerCPUs, HTTP2: c.http2}
	job := load.Job{
		Request: c.request, MorePaths: c.morePaths, Connections: c.connections, Depth: max(1, c.depth), Rate: c.rate,
		Duration: env.Duration * time.Duration(max(1, c.stretch)),
		CPUs:     env.ClientCPUs, Threads: min(4, len(env.ClientCPUs)), Dir: env.Dir,
	}
	if s.unpinned {
		all := env.AllCPUs()
		setup.CPUs, job.CPUs, job.Threads = all, all, max(2, len(all)/2)
	}
	if c.tls {
		if setup.Cert, err = peer.NewCertificate(env.Dir); err != nil {
			return err
		}
	}
	st := stage{env: env, workload: c.workload, setup: setup, job: job}
	if c.backend {
		backend, err := peer.Floor.Start(ctx, env, peer.Setup{CPUs: env.ClientCPUs[:1]})
		if err != nil {
			return err
		}
		defer backend.Stop()
		st.setup.Backend, st.backends = backend.Addr, []*proc.Process{backend}
	}
	order := slices.Clone(c.entrants)
	for round := range env.Rounds * max(1, c.repeat) {
		for _, e := range order {
			if round >= e.rounds {
				continue
			}
			r, err := st.measure(ctx, e.Peer)
			if err != nil {
				return fmt.Errorf("%s: %w", e.Name, err)
			}
			e.runs = append(e.runs, r)
			env.Progress("%-13s %d/%d %-10s %9s per CPU second, %9s per second, %d failed%s",
				c.name, round+1, e.rounds, e.Name, harness.Count(perCPU.of(r)), harness.Count(perSecond.of(r)), r.Errors+r.BadStatus, r.warning())
		}
		slices.Reverse(order)
	}
	return nil
}
