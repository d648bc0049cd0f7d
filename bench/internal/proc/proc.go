// Package proc runs servers and load generators as child processes on Linux,
// pins them to CPUs and reads what they use.
package proc

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	startTimeout = 20 * time.Second
	maxOutput    = 64 << 10
)

// Spec describes a process to start.
type Spec struct {
	Args []string // the program and its arguments
	Env  []string // added to this process's environment
	CPUs CPUs     // empty leaves it unpinned
	Addr string   // if set, Start waits until this TCP address accepts
}

// Process is a child process together with the workers it forks.
type Process struct {
	Addr string // from the Spec

	name   string
	pid    int // also the process group
	output tail
	exited chan struct{}
	err    error // written before exited closes
	stop   sync.Once
}

// Start starts a process in a group of its own. The caller must call Stop.
// The group is killed when ctx ends, and the process gets SIGTERM if this one dies.
func Start(ctx context.Context, spec Spec) (*Process, error) {
	args := spec.Args
	if len(spec.CPUs) > 0 {
		// The Go runtime sizes GOMAXPROCS at start-up, so the mask must be in place before exec.
		args = append([]string{"taskset", "--cpu-list", spec.CPUs.String()}, args...)
	}
	p := &Process{Addr: spec.Addr, name: spec.Args[0], exited: make(chan struct{})}
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Env = append(os.Environ(), spec.Env...)
	cmd.Stdout, cmd.Stderr = &p.output, &p.output
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGTERM}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	cmd.WaitDelay = time.Second // an orphaned worker may hold the output pipe open
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p.pid = cmd.Process.Pid
	go func() {
		p.err = cmd.Wait()
		_ = syscall.Kill(-p.pid, syscall.SIGKILL) // workers that outlived it
		close(p.exited)
	}()
	if spec.Addr != "" {
		if err := p.awaitListener(); err != nil {
			p.Stop()
			return nil, err
		}
	}
	return p, nil
}

// Run runs a process to its end and returns the last 64 KiB of its output.
func Run(ctx context.Context, spec Spec) (string, error) {
	p, err := Start(ctx, spec)
	if err != nil {
		return "", err
	}
	err = p.Wait()
	return p.Output(), err
}

func (p *Process) awaitListener() error {
	deadline := time.After(startTimeout)
	for {
		if c, err := net.DialTimeout("tcp", p.Addr, time.Second); err == nil {
			return c.Close()
		}
		select {
		case <-p.exited:
			return fmt.Errorf("%s exited before it listened on %s\n%s", p.name, p.Addr, p.Output())
		case <-deadline:
			return fmt.Errorf("%s did not listen on %s within %s\n%s", p.name, p.Addr, startTimeout, p.Output())
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// Wait waits for the process to exit. Its error includes the process's output.
func (p *Process) Wait() error {
	<-p.exited
	if p.err != nil {
		return fmt.Errorf("%s: %w\n%s", p.name, p.err, p.Output())
	}
	return nil
}

// Signal sends a signal to the process, if it is still running.
func (p *Process) Signal(sig syscall.Signal) {
	if p.running() {
		_ = syscall.Kill(p.pid, sig) // if it has just exited, Wait says how
	}
}

// Terminate sends SIGTERM and waits for the process to exit, killing it after grace.
func (p *Process) Terminate(grace time.Duration) error {
	p.Signal(syscall.SIGTERM)
	defer time.AfterFunc(grace, p.Stop).Stop()
	return p.Wait()
}

// Stop kills the process and its workers and waits for them. It may be called more than once.
func (p *Process) Stop() {
	p.stop.Do(func() {
		if p.running() {
			_ = syscall.Kill(-p.pid, syscall.SIGKILL)
		}
		<-p.exited
	})
}

func (p *Process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// Output returns the last 64 KiB that the process wrote to standard output and standard error.
func (p *Process) Output() string { return p.output.String() }

// FreeAddr returns a loopback address that nothing listens on.
func FreeAddr() (string, error) {
	addrs, err := FreeAddrs(1)
	if err != nil {
		return "", err
	}
	return addrs[0], nil
}

// FreeAddrs returns n different loopback addresses that nothing listens on.
func FreeAddrs(n int) ([]string, error) {
	addrs := make([]string, n)
	for i := range addrs {
		ln, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer ln.Close()
		addrs[i] = ln.Addr().String()
	}
	return addrs, nil
}

// tail keeps the end of what is written to it.
type tail struct {
	mu  sync.Mutex
	buf []byte
}

func (t *tail) Write(b []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.buf = append(t.buf, b...)
	t.buf = t.buf[max(0, len(t.buf)-maxOutput):]
	return len(b), nil
}

func (t *tail) String() string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return strings.TrimSpace(string(t.buf))
}
