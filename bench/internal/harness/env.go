// Package harness is what every section of the benchmark shares: its options,
// the servers it can start and the report it returns.
package harness

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/fastserve/fastserve/bench/internal/proc"
)

// Section is one command of scripts/bench, and one file of bench/recorded.
type Section struct {
	Name    string
	Summary string
	Run     func(context.Context, *Env) (*Report, error)
}

// Options are the user's choices. A section honours those that apply to it.
type Options struct {
	Full      bool          // include the peers that no headline names
	Rounds    int           // how often each measurement is repeated
	Duration  time.Duration // of one measurement
	Workloads []string      // empty means all
	Peers     []string      // empty means all
	Command   string        // a shell command that starts the user's own server
	Old       string        // another build of bench/servers/fastserve
	Profile   bool          // save a CPU profile of each Go server under each workload
	Out       string        // the folder for results
}

// Wants reports whether the workload is to be run.
func (o Options) Wants(workload string) bool {
	return len(o.Workloads) == 0 || slices.Contains(o.Workloads, workload)
}

// CheckWorkloads returns an error if the user named a workload that is not one of these.
func (o Options) CheckWorkloads(known []string) error {
	for _, name := range o.Workloads {
		if !slices.Contains(known, name) {
			return fmt.Errorf("no workload %q runs here: choose from %q", name, known)
		}
	}
	return nil
}

// Env is what a section runs in. The harness itself runs on ClientCPUs.
type Env struct {
	Options
	ServerCPUs, ClientCPUs proc.CPUs
	Root                   string // the repository
	Dir                    string // scratch space, removed by Close

	progress io.Writer
	started  time.Time
	built    map[string]string // package to binary
	failures []string
}

// NewEnv gives the last allowed CPU to servers and moves this process to the others.
// The working directory must be the bench module's.
func NewEnv(opts Options, progress io.Writer) (*Env, error) {
	cpus, err := proc.Allowed()
	if err != nil {
		return nil, err
	}
	e := &Env{Options: opts, progress: progress, started: time.Now(), built: map[string]string{}}
	e.ServerCPUs, e.ClientCPUs = cpus[len(cpus)-1:], cpus[:max(1, len(cpus)-1)]
	if len(cpus) == 1 {
		e.Progress("only one CPU: servers and load share it")
	}
	if err := proc.PinSelf(e.ClientCPUs); err != nil {
		return nil, err
	}
	if e.Root, err = filepath.Abs(".."); err != nil {
		return nil, err
	}
	e.Dir, err = os.MkdirTemp("", "fastserve-bench-")
	return e, err
}

// Close removes the scratch space.
func (e *Env) Close() error { return os.RemoveAll(e.Dir) }

// AllCPUs returns the servers' and the clients' CPUs together.
func (e *Env) AllCPUs() proc.CPUs { return slices.Compact(slices.Concat(e.ClientCPUs, e.ServerCPUs)) }

// Progress tells the user what is happening.
func (e *Env) Progress(format string, args ...any) {
	fmt.Fprintf(e.progress, "[%4.0fs] %s\n", time.Since(e.started).Seconds(), fmt.Sprintf(format, args...))
}

// Build builds a main package, named from the repository's root ("cmd/fastserve", "bench/servers/floor"),
// once per run, and returns the binary. Binaries are kept in bench/bin, so an unchanged one is not linked again.
func (e *Env) Build(ctx context.Context, pkg string) (string, error) {
	if bin, ok := e.built[pkg]; ok {
		return bin, nil
	}
	e.Progress("building %s", pkg)
	bin := filepath.Join(e.Root, "bench", "bin", strings.ReplaceAll(pkg, "/", "-"))
	_, err := proc.Run(ctx, proc.Spec{
		Args: []string{"go", "build", "-C", filepath.Join(e.Root, pkg), "-buildvcs=false", "-o", bin, "."},
		Env:  []string{"CGO_ENABLED=0"},
		CPUs: e.AllCPUs(),
	})
	if err != nil {
		return "", fmt.Errorf("building %s: %w", pkg, err)
	}
	e.built[pkg] = bin
	return bin, nil
}

// Serve builds a main package and starts it on ServerCPUs with "--listen ADDR" and args,
// on a free loopback port. It returns once the port accepts. The caller must stop the process.
func (e *Env) Serve(ctx context.Context, pkg string, args ...string) (*proc.Process, error) {
	return e.ServeOn(ctx, e.ServerCPUs, pkg, args...)
}

// ServeOn is Serve on the given CPUs.
func (e *Env) ServeOn(ctx context.Context, cpus proc.CPUs, pkg string, args ...string) (*proc.Process, error) {
	bin, err := e.Build(ctx, pkg)
	if err != nil {
		return nil, err
	}
	return ServeBinary(ctx, cpus, bin, args...)
}

// ServeBinary is ServeOn for a program that is already built.
func ServeBinary(ctx context.Context, cpus proc.CPUs, bin string, args ...string) (*proc.Process, error) {
	addr, err := proc.FreeAddr()
	if err != nil {
		return nil, err
	}
	return proc.Start(ctx, proc.Spec{Args: append([]string{bin, "--listen", addr}, args...), CPUs: cpus, Addr: addr})
}

// Need returns an error that says how to install a program if it is missing.
func Need(program, debianPackage string) error {
	if _, err := exec.LookPath(program); err != nil {
		return fmt.Errorf("%s is not installed: on Debian or Ubuntu, run apt-get install %s", program, debianPackage)
	}
	return nil
}

// Sleep waits for d, or until ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
