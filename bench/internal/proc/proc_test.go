package proc

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"
)

func eventually(t *testing.T, what string, ok func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !ok(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}

// startWithWorker starts a shell that only waits, while a worker of its own runs a script.
func startWithWorker(ctx context.Context, t *testing.T, script string) (p *Process, worker int) {
	t.Helper()
	p, err := Start(ctx, Spec{Args: []string{"sh", "-c", "(" + script + ") & echo $!; wait"}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Stop)
	eventually(t, "the worker starts", func() bool {
		worker, err = strconv.Atoi(p.Output())
		return err == nil
	})
	return p, worker
}

func TestUsageIncludesWorkers(t *testing.T) {
	p, _ := startWithWorker(t.Context(), t, "while :; do :; done")
	eventually(t, "the worker's CPU time shows", func() bool {
		cpu, err := p.CPUTime()
		return err == nil && cpu > 100*time.Millisecond
	})
	own, err := Kilobytes(fmt.Sprintf("/proc/%d/smaps_rollup", p.pid), "Rss")
	if err != nil {
		t.Fatal(err)
	}
	if all, err := p.RSS(); err != nil || all <= own {
		t.Errorf("RSS = %d, %v; want more than the parent's %d", all, err, own)
	}
}

func TestWorkersEndWithStopOrWithTheContext(t *testing.T) {
	for _, byContext := range []bool{false, true} {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		p, worker := startWithWorker(ctx, t, "exec sleep 60")
		if byContext {
			cancel()
		} else {
			p.Stop()
		}
		eventually(t, "the worker is dead", func() bool {
			state, err := Field(fmt.Sprintf("/proc/%d/status", worker), "State")
			return err != nil || strings.HasPrefix(state, "Z")
		})
	}
}

func TestAServerThatExitsEarlyIsReportedWithItsOutput(t *testing.T) {
	addr, err := FreeAddr()
	if err != nil {
		t.Fatal(err)
	}
	_, err = Start(t.Context(), Spec{Args: []string{"sh", "-c", "echo bad flag >&2; exit 2"}, Addr: addr})
	if err == nil || !strings.Contains(err.Error(), "bad flag") {
		t.Errorf("got %v", err)
	}
}

func TestAPinnedProcessMayUseOnlyItsCPUs(t *testing.T) {
	cpus, err := Allowed()
	if err != nil {
		t.Fatal(err)
	}
	last := cpus[len(cpus)-1:]
	out, err := Run(t.Context(), Spec{Args: []string{"grep", "Cpus_allowed_list", "/proc/self/status"}, CPUs: last})
	if want := "Cpus_allowed_list:\t" + last.String(); err != nil || out != want {
		t.Errorf("got %q, %v; want %q", out, err, want)
	}
}
