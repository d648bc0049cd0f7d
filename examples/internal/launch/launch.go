//go:build linux

// Package launch runs an example as a process of its own, for that example's tests.
//
// The process is the test binary, started again. That saves a link, and puts the example
// under the race detector whenever its tests are.
package launch

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/fastserve/fastserve/internal/test/kit"
)

// asProgram, in the environment, makes the test binary run the example.
const asProgram = "RUN_THE_EXAMPLE"

// Main is the body of an example's TestMain.
func Main(m *testing.M, main func()) {
	if os.Getenv(asProgram) != "" {
		main()
		return
	}
	m.Run()
}

// FreeAddr returns a loopback address that is kept free until the test ends. A socket that is
// bound but not listening stops Linux from giving the port away, and lets a server listen on it.
func FreeAddr(t *testing.T) string {
	t.Helper()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	kit.Check(t, err)
	t.Cleanup(func() { _ = syscall.Close(fd) })
	kit.Check(t, syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1))
	kit.Check(t, syscall.Bind(fd, &syscall.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	bound, err := syscall.Getsockname(fd)
	kit.Check(t, err)
	return fmt.Sprint("127.0.0.1:", bound.(*syscall.SockaddrInet4).Port)
}

// A Port is an address of a running example.
type Port struct {
	T    *testing.T
	Addr string
}

// Accepts reports whether something is listening.
func (p Port) Accepts() bool {
	c, err := net.Dial("tcp", p.Addr)
	if err == nil {
		c.Close()
	}
	return err == nil
}

// Dial returns a new connection.
func (p Port) Dial() *kit.Client {
	p.T.Helper()
	return kit.Endpoint{T: p.T, Transport: kit.Polled, Addr: p.Addr}.Dial()
}

// client leaves no idle connection for a shutdown to wait for.
var client = http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: kit.Patience}

// Open sends a request, and leaves the reply's body to be read.
func (p Port) Open(method, path, body string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(p.T.Context(), method, "http://"+p.Addr+path, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	return client.Do(req)
}

// Ask returns a reply's status and body, as in "200 hello", or else the error.
func (p Port) Ask(method, path, body string) string {
	reply, err := kit.Whole(p.Open(method, path, body))
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(reply.StatusCode, " ", strings.TrimSuffix(reply.Text, "\n"))
}

// Want ends the test unless [Port.Ask] returns want.
func (p Port) Want(want, method, path, body string) {
	p.T.Helper()
	if got := p.Ask(method, path, body); got != want {
		p.T.Fatalf("%s %s: got %q, want %q", method, path, got, want)
	}
}

// A Process is a running example. It is killed if it outlives its test.
type Process struct {
	Port
	Output *kit.Log

	cmd    *exec.Cmd
	exited <-chan struct{}
}

// Start runs the example with a free address in ADDR, and returns once it is listening there.
func Start(t *testing.T, env ...string) *Process {
	t.Helper()
	p := &Process{Port: Port{t, FreeAddr(t)}, Output: new(kit.Log), cmd: exec.Command(os.Args[0])}
	// Without GORACE, the race detector would sleep for a second before each exit.
	p.cmd.Env = append(append(os.Environ(), asProgram+"=1", "ADDR="+p.Addr, "GORACE=atexit_sleep_ms=0"), env...)
	p.cmd.Stdout, p.cmd.Stderr = p.Output, p.Output
	kit.Check(t, p.cmd.Start())
	p.exited = kit.Background(func() { _ = p.cmd.Wait() })
	t.Cleanup(func() {
		_ = p.cmd.Process.Kill()
		<-p.exited
		if t.Failed() || p.Output.Has("DATA RACE")() {
			t.Errorf("the example wrote:\n%s", p.Output)
		}
	})
	kit.Eventually(t, "the example listens", p.Accepts)
	return p
}

// Terminate sends SIGTERM.
func (p *Process) Terminate() {
	p.T.Helper()
	kit.Check(p.T, p.cmd.Process.Signal(syscall.SIGTERM))
}

// AwaitDrain waits until the example has closed its listener.
func (p *Process) AwaitDrain() {
	p.T.Helper()
	kit.Eventually(p.T, "the listener closes", func() bool { return !p.Accepts() })
}

// WantCleanExit ends the test unless the example exits with 0.
func (p *Process) WantCleanExit() {
	p.T.Helper()
	kit.Receive(p.T, p.exited)
	if state := p.cmd.ProcessState; !state.Success() {
		p.T.Fatalf("the example ended with %s", state)
	}
}
