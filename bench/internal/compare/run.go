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
	Pinned   = suite{title: "HTTP/1.1", workloads: http1}.section("compare", "HTTP/1.1 workloads against the peers, server and wrk pinned apart")
	Unpinned = suite{title: "HTTP/1.1 on every CPU", workloads: unpinned(keepAlive, pipelined), unpinned: true}.section("unpinned", "keep-alive and pipelining with a loop on every CPU")
	Overhead = suite{title: "What the protections cost", workloads: []workload{overhead}}.section("overhead", "what the gate, the lifecycle advisor and metrics cost")
	TLS      = suite{title: "HTTP/1.1 over TLS", workloads: encrypted}.section("tls", "HTTP/1.1 over TLS against fasthttp, nginx and h2o")
	HTTP2    = suite{title: "HTTP/2 over TLS", workloads: http2}.section("http2", "HTTP/2 over TLS against nginx, h2o and net/http")
	Static   = suite{title: "Static files", workloads: files}.section("static", "fastserve --root against nginx with sendfile and its open-file cache")
	Proxy    = suite{title: "Reverse proxy", workloads: proxied}.section("proxy", "fastserve --proxy against nginx with upstream keep-alive")
)

const (
	extraRounds = 3                // the most rounds for a workload's extras
	runGrace    = 30 * time.Second // beyond a run's duration, for its start and warm-up
)

type suite struct {
	title     string // of its chart
	workloads []workload
	unpinned  bool
}

// unpinned returns the workloads with the peers that run a loop or a worker on each CPU.
func unpinned(workloads ...workload) []workload {
	for i := range workloads {
		w := &workloads[i]
		w.peers, w.extras = pair, []peer.Peer{peer.NetHTTP, peer.Nginx}
	}
	return workloads
}

// entrant is a server and its runs under one workload, by round.
type entrant struct {
	peer.Peer
	rounds int
	extra  bool        // the headline leaves it out
	runs   map[int]run // a round that failed has none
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
		return report(s.title, contests), nil
	}}
}

// plan picks the workloads and servers that the options ask for.
func (s suite) plan(opts harness.Options) ([]contest, error) {
	var contests []contest
	var names []string
	var known []peer.Peer
	for _, w := range s.workloads {
		names, known = append(names, w.name), slices.Concat(known, w.peers, w.extras)
		if !opts.Wants(w.name) {
			continue
		}
		if c := (contest{w, w.enter(opts)}); len(c.entrants) > 0 {
			contests = append(contests, c)
		}
	}
	if err := opts.CheckWorkloads(names); err != nil {
		return nil, err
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
	rounds := opts.Rounds * max(1, w.repeat)
	add := func(extra bool, peers ...peer.Peer) {
		for _, p := range peers {
			e := &entrant{Peer: p, rounds: rounds, extra: extra, runs: map[int]run{}}
			if extra {
				e.rounds = min(rounds, extraRounds)
			}
			entrants = append(entrants, e)
		}
	}
	add(false, peer.Choose(w.peers, opts.Peers)...)
	if old, ok := w.peers[0].Old(opts.Old); ok {
		add(false, old)
	}
	if len(opts.Peers) > 0 {
		add(false, peer.Choose(w.extras, opts.Peers)...)
	} else if opts.Full {
		add(true, w.extras...)
	}
	// The user's server is sure to have only /plaintext, unless they named the workload.
	if opts.Command != "" && !w.tls && !w.backend && !w.file && (w.request.Path == load.Plaintext.Path || len(opts.Workloads) > 0) {
		add(false, peer.Own(opts.Command))
	}
	return entrants
}

// hold prepares what the servers of a contest need, and runs its rounds.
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
	if c.file {
		if setup.Root, err = publish(ctx, env.Dir, c.request); err != nil {
			return err
		}
	}
	for _, e := range c.entrants {
		if err := e.Build(ctx, env); err != nil {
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
	st.takeTurns(ctx, c.entrants)
	return ctx.Err()
}

// takeTurns runs the rounds. Every other one goes in reverse, so that drift in the machine's speed favours no one.
func (s stage) takeTurns(ctx context.Context, entrants []*entrant) {
	order := slices.Clone(entrants)
	for round := range s.env.Rounds * max(1, s.repeat) {
		for _, e := range order {
			if round >= e.rounds {
				continue
			}
			s.env.Try(ctx, fmt.Sprintf("%s, %s, round %d", s.name, e.Name, round+1), s.job.Duration+runGrace, func(ctx context.Context) error {
				r, err := s.measure(ctx, e.Peer)
				if err == nil {
					e.runs[round] = r
					s.env.Progress("%-13s %d/%d %-10s %9s per CPU second, %9s per second, %d failed%s",
						s.name, round+1, e.rounds, e.Name, harness.Count(perCPU.of(r)), harness.Count(perSecond.of(r)), r.Errors+r.BadStatus, r.warning())
				}
				return err
			})
		}
		slices.Reverse(order)
	}
}
