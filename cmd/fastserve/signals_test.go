//go:build linux

package main

import (
	"io"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/fastserve/fastserve/internal/test/kit"
)

const draining = `{"status":"draining"}`

func TestADrainFinishesRunningWorkWhileTheAdminEndpointStaysUp(t *testing.T) {
	t.Parallel()
	b := newBackend(t, "app")
	p := start(t, "--proxy", b.url)
	held := b.hold(p)
	p.signal(syscall.SIGTERM)
	eventually(t, "unreadiness", func() bool { return get(t, p.admin+"/health/ready").body == draining })
	kit.Equal(t, get(t, p.admin+"/health/live").StatusCode, 200)
	p.awaitMetric(`http_concurrent_requests{server_name="default"} 1`)
	b.release()
	kit.Equal(t, held.receive().body, "app /hold")
	kit.Equal(t, p.exitCode(), 0)
}

func TestADrainEndsEventStreams(t *testing.T) {
	t.Parallel()
	p := start(t)
	c := dial(t, p.url).send("/stream")
	_, err := c.r.Peek(1)
	kit.Check(t, err)
	p.signal(syscall.SIGINT)
	contains(t, c.receive().body, "id: 1\n")
	c.conn.Close()
	kit.Equal(t, p.exitCode(), 0)
}

func TestTheDrainDelayKeepsServingUntilASecondSignal(t *testing.T) {
	t.Parallel()
	p := start(t, "--drain-timeout", "1h")
	p.signal(syscall.SIGTERM)
	eventually(t, "unreadiness", func() bool { return get(t, p.url+"/health/ready").body == draining })
	kit.Equal(t, get(t, p.url+"/plaintext").body, "Hello, World!")
	p.signal(syscall.SIGINT)
	kit.Equal(t, p.exitCode(), 130)
}

func TestWorkCutShortAtTheDeadlineIsAFailure(t *testing.T) {
	t.Parallel()
	p := start(t, "--shutdown-timeout", "100ms")
	c := dial(t, p.url).send("/sleep?ms=30000")
	p.awaitMetric(`http_concurrent_requests{server_name="default"} 1`)
	p.signal(syscall.SIGTERM)
	kit.Equal(t, p.exitCode(), 1)
	contains(t, p.awaitLog("stopped with work unfinished").Error, "server default")
	rest, _ := io.ReadAll(c.r)
	kit.Equal(t, string(rest), "")
}

func TestAReloadChangesLimitsAndBackendsWithoutDroppingAConnection(t *testing.T) {
	t.Parallel()
	old, next := newBackend(t, "old"), newBackend(t, "next")
	file := writeFile(t, filepath.Join(t.TempDir(), "f.yml"), "httpserver: {default: {proxy: {backends: ['"+old.url+"']}}}")
	p := start(t, "--config", file)
	idle := dial(t, p.url)
	kit.Equal(t, idle.send("/").receive().body, "old /")
	running := old.hold(p)

	writeFile(t, file, `
httpserver:
  default:
    proxy: {backends: ['`+next.url+`']}
    concurrency: {max_requests: 5, max_connections: 6}
    access_log: text
`)
	p.signal(syscall.SIGHUP)
	p.awaitLog("reloaded")
	kit.Equal(t, p.awaitLog("setting needs a restart").Key, "access_log")
	p.awaitMetric(`http_request_limit{server_name="default"} 5`)
	p.awaitMetric(`http_connection_limit{server_name="default"} 6`)
	kit.Equal(t, idle.send("/").receive().body, "next /")
	old.release()
	kit.Equal(t, running.receive().body, "old /hold")
}

func TestABadFileKeepsTheOldLimits(t *testing.T) {
	t.Parallel()
	for content, complaint := range map[string]string{
		"httpserver: {default: {concurrency: {max_requests: 9, max_connections: -1}}}": "f.yml:1: httpserver.default.concurrency.max_connections",
		"": "no longer lists a server",
	} {
		file := writeFile(t, filepath.Join(t.TempDir(), "f.yml"), "httpserver: {default: {concurrency: {max_requests: 5}}}")
		p := start(t, "--config", file)
		writeFile(t, file, content)
		p.signal(syscall.SIGHUP)
		contains(t, p.awaitLog("reload failed").Error, complaint)
		p.awaitMetric(`http_request_limit{server_name="default"} 5`)
	}
}
