//go:build linux

package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/fastserve/fastserve/internal/test/kit"
)

// patience bounds every wait. Only a failing test uses it up.
const patience = 30 * time.Second

var binary string

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "fastserve")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "fastserve")
	info, _ := debug.ReadBuildInfo()
	race := slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	if out, err := exec.Command("go", "build", "-buildvcs=false", fmt.Sprint("-race=", race), "-o", binary).CombinedOutput(); err != nil {
		panic(string(out))
	}
	m.Run()
}

func contains(t *testing.T, text, want string) {
	t.Helper()
	if !strings.Contains(text, want) {
		t.Fatalf("no %q in:\n%s", want, text)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("still waiting for", what)
		}
	}
}

func writeFile(t *testing.T, name, content string) string {
	t.Helper()
	kit.Check(t, os.WriteFile(name, []byte(content), 0o600))
	return name
}

// output can be read while a process writes to it.
type output struct {
	mu sync.Mutex
	b  bytes.Buffer
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.b.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.b.String()
}

// process is one run of the binary.
type process struct {
	t              *testing.T
	cmd            *exec.Cmd
	stdout, stderr output
	exited         chan struct{}

	url, admin string // once it is serving; url is the first server's
}

// command runs the binary after a line of shell, which may set its environment.
func command(shell string, args ...string) *exec.Cmd {
	cmd := exec.Command("sh", append([]string{"-c", shell + "\nexec \"$0\" \"$@\"", binary}, args...)...)
	cmd.Env = []string{"FASTSERVE_LOG_FORMAT=json", "GORACE=atexit_sleep_ms=0"}
	return cmd
}

func launch(t *testing.T, cmd *exec.Cmd) *process {
	t.Helper()
	p := &process{t: t, cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = &p.stdout, &p.stderr
	kit.Check(t, cmd.Start())
	go func() {
		_ = cmd.Wait() // exitCode reports the outcome
		close(p.exited)
	}()
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		<-p.exited
		if log := p.stderr.String(); t.Failed() || strings.Contains(log, "DATA RACE") {
			t.Errorf("its log:\n%s", log)
		}
	})
	return p
}

// start serves on a free port, with the admin endpoint on another.
func start(t *testing.T, args ...string) *process {
	t.Helper()
	return launch(t, command("", append(args, "--listen", "127.0.0.1:0", "--admin", "127.0.0.1:0")...)).serving()
}

func (p *process) serving() *process {
	p.t.Helper()
	p.awaitLog("started")
	p.url = p.logged("listening")[0].Address
	if lines := p.logged("admin endpoint listening"); lines != nil {
		p.admin = lines[0].Address
	}
	return p
}

type logLine struct{ Msg, Server, Address, Protocols, Key, Error string }

func (p *process) logged(message string) (lines []logLine) {
	for text := range strings.Lines(p.stderr.String()) {
		var line logLine
		if json.Unmarshal([]byte(text), &line) == nil && strings.HasPrefix(line.Msg, message) {
			lines = append(lines, line)
		}
	}
	return lines
}

func (p *process) awaitLog(message string) logLine {
	p.t.Helper()
	eventually(p.t, "the log to say "+message, func() bool { return p.logged(message) != nil })
	return p.logged(message)[0]
}

func (p *process) awaitMetric(sample string) {
	p.t.Helper()
	eventually(p.t, sample, func() bool { return strings.Contains(get(p.t, p.admin+"/metrics").body, "\n"+sample+"\n") })
}

func (p *process) signal(sig syscall.Signal) {
	p.t.Helper()
	kit.Check(p.t, p.cmd.Process.Signal(sig))
}

func (p *process) exitCode() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.t.Fatal("it is still running")
	}
	return p.cmd.ProcessState.ExitCode()
}

type reply struct {
	*http.Response
	body string
}

func readReply(t *testing.T, resp *http.Response, err error) reply {
	t.Helper()
	kit.Check(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	kit.Check(t, err)
	return reply{resp, string(body)}
}

// fetch makes one request on a new connection.
func fetch(t *testing.T, transport *http.Transport, url string) reply {
	t.Helper()
	defer transport.CloseIdleConnections()
	resp, err := (&http.Client{Transport: transport, Timeout: patience}).Get(url)
	return readReply(t, resp, err)
}

func get(t *testing.T, url string) reply {
	t.Helper()
	return fetch(t, &http.Transport{}, url)
}

func overUnix(path string) *http.Transport {
	return &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return net.Dial("unix", path) }}
}

// client is one connection. Unlike http.Client it never retries or reconnects.
type client struct {
	t    *testing.T
	conn net.Conn
	r    *bufio.Reader
}

func dial(t *testing.T, url string) client {
	t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(url, "http://"))
	kit.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	kit.Check(t, conn.SetDeadline(time.Now().Add(patience)))
	return client{t, conn, bufio.NewReader(conn)}
}

func (c client) send(target string, headers ...string) client {
	c.t.Helper()
	_, err := fmt.Fprintf(c.conn, "GET %s HTTP/1.1\r\n%s\r\n\r\n", target, strings.Join(append(headers, "Host: test"), "\r\n"))
	kit.Check(c.t, err)
	return c
}

func (c client) post(target, body string) client {
	c.t.Helper()
	_, err := fmt.Fprintf(c.conn, "POST %s HTTP/1.1\r\nHost: test\r\nContent-Length: %d\r\n\r\n%s", target, len(body), body)
	kit.Check(c.t, err)
	return c
}

func (c client) receive() reply {
	c.t.Helper()
	resp, err := http.ReadResponse(c.r, nil)
	return readReply(c.t, resp, err)
}

// backend is a service whose /hold runs until the test lets it go. It answers
// any other request with its name and the target.
type backend struct {
	url       string
	release   func()
	holding   atomic.Int32
	connected atomic.Int32
}

func newBackend(t *testing.T, name string) *backend {
	released := make(chan struct{})
	b := &backend{release: sync.OnceFunc(func() { close(released) })}
	srv := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/hold" {
			b.holding.Add(1)
			defer b.holding.Add(-1)
			select {
			case <-released:
			case <-r.Context().Done():
			}
		}
		fmt.Fprint(w, name, " ", r.RequestURI)
	}))
	srv.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			b.connected.Add(1)
		}
	}
	srv.Start()
	t.Cleanup(srv.Close)
	t.Cleanup(b.release)
	b.url = srv.URL
	return b
}

// hold sends a request through p, and returns once it has reached the backend.
func (b *backend) hold(p *process) client {
	p.t.Helper()
	before := b.holding.Load()
	c := dial(p.t, p.url).send("/hold")
	eventually(p.t, "the backend to get the request", func() bool { return b.holding.Load() > before })
	return c
}
