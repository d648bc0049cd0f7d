package compare

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
	"github.com/fastserve/fastserve/bench/internal/proc"
)

const (
	warmUpTime        = 200 * time.Millisecond
	warmUpConnections = 256 // the most that the load generator opens to warm up
	warmUpHandshakes  = 16  // the same over TLS
)

// run is one measurement of one server.
type run struct {
	load.Result
	cpu     time.Duration
	others  time.Duration // CPU time that went to neither the server nor the load
	peakRSS int64
}

// disturbed reports whether other work took more than a fifth of a CPU during the run.
func (r run) disturbed() bool { return r.others > r.Elapsed/5 }

func (r run) warning() string {
	if !r.disturbed() {
		return ""
	}
	return fmt.Sprintf(" (other work took %.0f%% of a CPU)", 100*r.others.Seconds()/r.Elapsed.Seconds())
}

// stage is what every run of one workload shares.
type stage struct {
	workload
	env      *harness.Env
	setup    peer.Setup
	job      load.Job
	backends []*proc.Process
}

// measure starts a new process of the server, checks its replies, warms it up and measures it.
func (s stage) measure(ctx context.Context, p peer.Peer) (run, error) {
	if s.env.Profile && p.CanProfile() {
		s.setup.Profile = filepath.Join(s.env.Out, s.name+"-"+strings.ReplaceAll(p.Name, "/", "")+".pprof")
	}
	if s.generate == nil {
		s.generate = load.Wrk
	}
	server, err := p.Start(ctx, s.env, s.setup)
	if err != nil {
		return run{}, err
	}
	defer server.Stop()
	s.job.Endpoint = load.Endpoint{Addr: server.Addr, TLS: s.setup.Cert.Client(), HTTP2: s.http2}
	if err := s.job.Check(s.job.Request, s.job.Depth); err != nil {
		return run{}, fmt.Errorf("wrong reply: %w", err)
	}
	if err := s.warmUp(ctx); err != nil {
		return run{}, err
	}
	r, err := s.drive(ctx, server)
	if err == nil && s.setup.Profile != "" {
		err = server.Terminate(5 * time.Second)
		s.env.Progress("go tool pprof -top %s", s.setup.Profile)
	}
	return r, err
}

// warmUp fills the server's pools for as many connections as the run will have.
func (s stage) warmUp(ctx context.Context) error {
	most := warmUpConnections
	if s.tls { // h2load hangs unless every handshake is over in time
		most = warmUpHandshakes
	}
	if s.connections > most {
		// wrk would leave thousands of ports in TIME_WAIT, and then spend much of the run looking for free ones.
		crowd := load.Crowd{Endpoint: s.job.Endpoint}
		err := crowd.Grow(ctx, s.connections)
		crowd.Close()
		if err != nil {
			return err
		}
	}
	s.job.Connections, s.job.Duration = min(s.connections, most), warmUpTime
	if s.tls {
		s.job.Duration *= 2
	}
	_, err := s.generate(ctx, s.job)
	return err
}

func (s stage) drive(ctx context.Context, server *proc.Process) (r run, err error) {
	ours := append([]*proc.Process{server}, s.backends...)
	before, err := proc.OthersTime(s.env.AllCPUs(), ours...)
	if err != nil {
		return r, err
	}
	r.cpu, err = server.CPUDuring(func() (err error) {
		r.Result, err = s.generate(ctx, s.job)
		return err
	})
	if err != nil {
		return r, err
	}
	if r.Requests <= r.BadStatus {
		return r, fmt.Errorf("no request succeeded\n%s", server.Output())
	}
	after, err := proc.OthersTime(s.env.AllCPUs(), ours...)
	if err != nil {
		return r, err
	}
	r.others = after - before
	r.peakRSS, err = server.PeakRSS()
	return r, err
}
