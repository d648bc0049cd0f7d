//go:build linux

package main

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/fastserve/fastserve/internal/test/kit"
)

type accessLine struct {
	Client, Target, Backend, Refused string
	Status                           int
}

// accessLog stops p, and returns its lines in order.
func (p *process) accessLog() string {
	p.t.Helper()
	p.signal(syscall.SIGTERM)
	kit.Equal(p.t, p.exitCode(), 0)
	var lines []accessLine
	for text := range strings.Lines(p.stdout.String()) {
		var line accessLine
		kit.Check(p.t, json.Unmarshal([]byte(text), &line))
		lines = append(lines, line)
	}
	return fmt.Sprint(lines)
}

func TestTheAccessLogNamesTheClientTheBackendAndEachRefusal(t *testing.T) {
	t.Parallel()
	b := newBackend(t, "app")
	p := start(t, "--proxy", b.url, "--trusted-proxies", "127.0.0.1", "--max-requests", "1", "--max-body-bytes", "10", "--h2c", "--access-log", "json")
	once := func(target string, headers ...string) {
		c := dial(t, p.url)
		c.send(target, headers...).receive()
		c.conn.Close()
	}
	const forwarded = "X-Forwarded-For: 198.51.100.1, 203.0.113.7"
	once("/large", "Content-Length: 11", "Expect: 100-continue")
	once("/malformed", "no colon")
	held := b.hold(p)
	once("/refused", forwarded)
	var h2c http.Protocols
	h2c.SetUnencryptedHTTP2(true)
	fetch(t, &http.Transport{Protocols: &h2c}, p.url+"/h2")
	b.release()
	held.receive()
	held.send("/served", forwarded).receive()
	held.conn.Close()
	kit.Equal(t, p.accessLog(), fmt.Sprint([]accessLine{
		{"127.0.0.1", "/large", "", "expectation", 413},
		{"", "", "", "bad_request", 400},
		{"203.0.113.7", "/refused", "", "limit", 503},
		{"127.0.0.1", "/h2", "", "limit", 503},
		{"127.0.0.1", "/hold", b.url, "", 200},
		{"203.0.113.7", "/served", b.url, "", 200},
	}))
}

func TestAServerOfFilesBelievesOnlyTheProxiesThatItTrustsNow(t *testing.T) {
	t.Parallel()
	file := writeFile(t, filepath.Join(t.TempDir(), "f.yml"), "httpserver: {default: {root: .}}")
	p := start(t, "--config", file, "--access-log", "json")
	c := dial(t, p.url)
	c.send("/a", "X-Forwarded-For: 203.0.113.7").receive()
	writeFile(t, file, "httpserver: {default: {root: ., proxy: {trusted_proxies: 127.0.0.1}}}")
	p.signal(syscall.SIGHUP)
	p.awaitLog("reloaded")
	c.send("/b", "X-Forwarded-For: 203.0.113.7").receive()
	c.conn.Close()
	kit.Equal(t, p.accessLog(), fmt.Sprint([]accessLine{{"127.0.0.1", "/a", "", "", 404}, {"203.0.113.7", "/b", "", "", 404}}))
}

func TestSheddablePathsAreRefusedFirstAndCriticalOnesLast(t *testing.T) {
	t.Parallel()
	b := newBackend(t, "app")
	p := start(t, "--proxy", b.url, "--max-requests", "8", "--critical-paths", "/pay/*", "--sheddable-paths", "/search")
	statuses := func() string {
		return fmt.Sprint(get(t, p.url+"/search").StatusCode, get(t, p.url+"/other").StatusCode, get(t, p.url+"/pay/card").StatusCode)
	}
	for range 5 {
		b.hold(p)
	}
	kit.Equal(t, statuses(), "200 200 200")
	b.hold(p)
	kit.Equal(t, statuses(), "503 200 200")
	b.hold(p)
	kit.Equal(t, statuses(), "503 503 200")
}

func TestReadinessAndTheStatusPageFollowTheBackends(t *testing.T) {
	t.Parallel()
	var status atomic.Int32
	status.Store(http.StatusServiceUnavailable)
	socket := filepath.Join(t.TempDir(), "s")
	ln, err := net.Listen("unix", socket)
	kit.Check(t, err)
	service := &httptest.Server{Listener: ln, Config: &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(int(status.Load()))
	})}}
	service.Start()
	t.Cleanup(service.Close)

	p := start(t, "--proxy", "unix:"+socket, "--proxy-health-path", "/healthz")
	for _, url := range []string{p.url, p.admin} {
		r := get(t, url+"/health/ready")
		kit.Equal(t, fmt.Sprint(r.StatusCode, " ", r.body), `503 {"status":"no healthy backend"}`)
		kit.Equal(t, get(t, url+"/health/live").StatusCode, 200)
	}
	status.Store(http.StatusOK)
	eventually(t, "readiness", func() bool { return get(t, p.url+"/health/ready").StatusCode == http.StatusOK })
	contains(t, get(t, p.admin+"/status.json").body, `"backends":[{"name":"unix:`+socket+`","state":"up"`)
	status.Store(http.StatusServiceUnavailable)
	eventually(t, "unreadiness", func() bool { return get(t, p.admin+"/health/ready").StatusCode == http.StatusServiceUnavailable })
}

func TestSystemdIsToldOfTheStartAndTheDrain(t *testing.T) {
	t.Parallel()
	socket := filepath.Join(t.TempDir(), "notify")
	manager, err := net.ListenPacket("unixgram", socket)
	kit.Check(t, err)
	defer manager.Close()
	kit.Check(t, manager.SetDeadline(time.Now().Add(patience)))
	next := func() string {
		message := make([]byte, 100)
		n, _, err := manager.ReadFrom(message)
		kit.Check(t, err)
		return string(message[:n])
	}
	cmd := command("", "--listen", "127.0.0.1:0", "--proxy", newBackend(t, "app").url, "--proxy-warm-connections", "2")
	cmd.Env = append(cmd.Env, "NOTIFY_SOCKET="+socket)
	p := launch(t, cmd)
	kit.Equal(t, next(), "READY=1")
	kit.Equal(t, get(t, p.serving().url+"/health/ready").StatusCode, 200)
	p.signal(syscall.SIGTERM)
	kit.Equal(t, next(), "STOPPING=1")
}

func TestTheUnitRestartsAfterTheExitCodeOfACrash(t *testing.T) {
	t.Parallel()
	p := start(t)
	p.signal(syscall.SIGQUIT) // the runtime exits as it does after a panic
	kit.Equal(t, p.exitCode(), 2)
	unit, err := os.ReadFile("../../scripts/deploy/fastserve.service")
	kit.Check(t, err)
	contains(t, string(unit), "\nRestart=on-failure\n")
	kit.Equal(t, strings.Contains(string(unit), "RestartPreventExitStatus"), false)
}
