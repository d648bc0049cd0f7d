package scenario

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
	"github.com/fastserve/fastserve/bench/internal/proc"
)

const (
	fleetSize     = 6
	checkInterval = 100 * time.Millisecond
	drainDelay    = 5 * checkInterval // long enough for HAProxy to see that an instance is unready
)

// With no retries and no redispatch, HAProxy hides no failure from the clients.
const haproxyConfig = `
global
	maxconn 2000
defaults
	mode tcp
	retries 0
	timeout connect 5s
	timeout client 60s
	timeout server 60s
	timeout check 2s
listen fleet
	bind %s
	balance leastconn
	option httpchk GET /health/ready
`

// fleet is fastserve processes behind HAProxy, which knows of all of them and uses those that are ready.
type fleet struct {
	env       *harness.Env
	maxAge    time.Duration
	balancer  *proc.Process
	instances [fleetSize]instance
}

type instance struct {
	addr, admin string
	process     *proc.Process // nil until started
}

// start starts HAProxy and the first n instances. The caller must call stop, even after an error.
func (f *fleet) start(ctx context.Context, n int) error {
	addrs, err := proc.FreeAddrs(1 + 2*fleetSize)
	if err != nil {
		return err
	}
	config := fmt.Appendf(nil, haproxyConfig, addrs[0])
	for i := range f.instances {
		f.instances[i] = instance{addr: addrs[1+2*i], admin: addrs[2+2*i]}
		config = fmt.Appendf(config, "\tserver s%d %s check inter %dms fall 1 rise 1\n", i+1, f.instances[i].addr, checkInterval.Milliseconds())
	}
	for i := range n {
		if err := f.launch(ctx, i); err != nil {
			return err
		}
	}
	path := filepath.Join(f.env.Dir, "haproxy.cfg")
	if err := os.WriteFile(path, config, 0o600); err != nil {
		return err
	}
	f.balancer, err = proc.Start(ctx, proc.Spec{Args: []string{"haproxy", "-db", "-f", path}, CPUs: f.env.ClientCPUs, Addr: addrs[0]})
	if err != nil {
		return err
	}
	return harness.Sleep(ctx, 5*checkInterval) // HAProxy takes every instance for ready until it has checked it
}

func (f *fleet) launch(ctx context.Context, i int) error {
	bin, err := f.env.Build(ctx, peer.CommandPackage)
	if err != nil {
		return err
	}
	in := &f.instances[i]
	in.process, err = proc.Start(ctx, proc.Spec{CPUs: f.env.ServerCPUs, Addr: in.admin, Args: []string{
		bin, "--listen", in.addr, "--admin", in.admin, "--max-age", f.maxAge.String(), "--drain-timeout", drainDelay.String(),
	}})
	if err != nil {
		return err
	}
	return load.Endpoint{Addr: in.addr}.AwaitReady(ctx)
}

// restart replaces the instances one at a time, as a rolling deploy does.
func (f *fleet) restart(ctx context.Context) error {
	for i := range f.instances {
		if err := f.instances[i].process.Terminate(10 * time.Second); err != nil {
			return err
		}
		if err := f.launch(ctx, i); err != nil {
			return err
		}
		if err := harness.Sleep(ctx, 2*checkInterval); err != nil {
			return err
		}
	}
	return nil
}

// served returns how many requests each instance has answered.
func (f *fleet) served() (counts [fleetSize]float64, err error) {
	for i, in := range f.instances {
		if in.process == nil {
			continue
		}
		text, err := load.Endpoint{Addr: in.admin}.Get("/metrics")
		if err != nil {
			return counts, err
		}
		counts[i] = load.SumMetric(text, "http_responses_total", `class="2xx"`)
	}
	return counts, nil
}

func (f *fleet) stop() {
	if f.balancer != nil {
		f.balancer.Stop()
	}
	for _, in := range f.instances {
		if in.process != nil {
			in.process.Stop()
		}
	}
}
