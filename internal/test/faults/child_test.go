//go:build linux

package faults

import (
	"bufio"
	"encoding/json"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

// childVariable holds the childSpec of a test binary that is to be a server.
const childVariable = "FAULTS_CHILD"

// A childSpec describes a server with a process to itself, and that process's limits.
type childSpec struct {
	Transport   kit.Transport
	Descriptors uint64 // RLIMIT_NOFILE, if not 0
	Memory      uint64 // RLIMIT_DATA beyond what it starts with, if not 0
	Budget      int64

	Cert, Key []byte // the parent's, which its clients trust
}

// A childReport is the answer to each line on a child's input. Getting it takes no
// descriptor, so it works when there is none left.
type childReport struct {
	Addr     string
	Metrics  map[string]int
	Logs     []string
	CPU      time.Duration
	PeakHeap uint64
}

// serveAsChild serves until its input ends, so it cannot outlive the tests.
func serveAsChild(encoded string) {
	var spec childSpec
	orExit(json.Unmarshal([]byte(encoded), &spec))
	testcert.Cert, testcert.Key = spec.Cert, spec.Key
	app, log := newRoutes(), new(kit.Log)
	s, err := engine.New(&fasthttp.Server{Handler: app.handle}, engine.WithHTTP2(), engine.WithH2C(),
		engine.WithMaxBufferedBytes(spec.Budget), engine.WithLogger(log.Logger()))
	orExit(err)
	ln, err := kit.Listen()
	orExit(err)
	if spec.Memory > 0 {
		orExit(setLimit(syscall.RLIMIT_DATA, dataSize()+spec.Memory))
	}
	if spec.Descriptors > 0 {
		orExit(setLimit(syscall.RLIMIT_NOFILE, spec.Descriptors))
	}
	go func() { orExit(spec.Transport.Serve(s, ln)) }()

	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		if lines.Text() == "release" {
			app.release()
		}
		var usage syscall.Rusage
		var memory runtime.MemStats
		orExit(syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		runtime.ReadMemStats(&memory)
		orExit(json.NewEncoder(os.Stdout).Encode(childReport{
			Addr: ln.Addr().String(), Metrics: kit.ReadMetrics(s), Logs: log.Records(),
			CPU: time.Duration(usage.Utime.Nano() + usage.Stime.Nano()), PeakHeap: memory.HeapSys,
		}))
	}
	app.release()
	orExit(s.Shutdown())
}

func orExit(err error) {
	if err != nil {
		panic(err)
	}
}

func setLimit(resource int, n uint64) error {
	return syscall.Setrlimit(resource, &syscall.Rlimit{Cur: n, Max: n})
}

// dataSize returns what counts toward RLIMIT_DATA now.
func dataSize() uint64 {
	status, err := os.ReadFile("/proc/self/status")
	orExit(err)
	n, err := strconv.ParseUint(string(regexp.MustCompile(`VmData:\s*(\d+) kB`).FindSubmatch(status)[1]), 10, 64)
	orExit(err)
	return n * kib
}

// A child is a server in another process, which must shut down cleanly in the end.
type child struct {
	kit.Endpoint
	ask func(line string) childReport
}

func startChild(t *testing.T, spec childSpec) *child {
	t.Helper()
	spec.Cert, spec.Key = testcert.Cert, testcert.Key
	encoded, err := json.Marshal(spec)
	kit.Check(t, err)
	self, err := os.Executable()
	kit.Check(t, err)
	cmd, stderr := exec.Command(self), new(kit.Log)
	// Each loop takes descriptors, so their number must not depend on the machine.
	cmd.Env = append(os.Environ(), childVariable+"="+string(encoded), "GOMAXPROCS=2", "GORACE=atexit_sleep_ms=0")
	cmd.Stderr = stderr
	in, err := cmd.StdinPipe()
	kit.Check(t, err)
	out, err := cmd.StdoutPipe()
	kit.Check(t, err)
	kit.Check(t, cmd.Start())
	t.Cleanup(func() {
		in.Close()
		if err := cmd.Wait(); err != nil {
			t.Errorf("the server's process: %v\n%.4000s", err, stderr)
		}
	})

	reports := json.NewDecoder(out)
	c := &child{ask: func(line string) (r childReport) {
		t.Helper()
		_, err := in.Write([]byte(line + "\n"))
		kit.Check(t, err)
		kit.Check(t, reports.Decode(&r))
		return r
	}}
	c.Endpoint = kit.Endpoint{T: t, Transport: spec.Transport, Addr: c.report().Addr}
	return c
}

func (c *child) report() childReport      { return c.ask("") }
func (c *child) Metric(series string) int { return c.report().Metrics[series] }
