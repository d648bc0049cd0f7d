//go:build linux

package main

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestOneShotRunsPrintAndExit(t *testing.T) {
	t.Parallel()
	bad := writeFile(t, filepath.Join(t.TempDir(), "bad.yml"), "httpserver:\n  default:\n    timeout: {idle: 90}\n")
	for _, tc := range []struct {
		args           []string
		code           int
		stdout, stderr string
	}{
		{[]string{"--help"}, 0, "Examples:", ""},
		{[]string{"--version"}, 0, "linux/", ""},
		{[]string{"--check"}, 0, `listen: ["127.0.0.1:8080"]`, ""},
		{[]string{"--check", "--max-age", "90s"}, 0, "max_age: 1m30s # from the flag", ""},
		{[]string{"--check", "--config", bad}, 2, "", "bad.yml:3: httpserver.default.timeout.idle: 90 has no unit; write 90s"},
		{[]string{"--proxy", ""}, 2, "", "--proxy: is empty"},
		{[]string{"--max-conections", "5"}, 2, "", "did you mean --max-connections?"},
		{[]string{"--tls-cert", bad, "--tls-key", bad}, 2, "", "bad.yml is not a whole PEM file"},
	} {
		p := launch(t, command("", tc.args...))
		kit.Equal(t, p.exitCode(), tc.code)
		contains(t, p.stdout.String(), tc.stdout)
		contains(t, p.stderr.String(), tc.stderr)
	}
}

func TestABusyPortIsExplained(t *testing.T) {
	t.Parallel()
	address := strings.TrimPrefix(start(t).url, "http://")
	kit.Equal(t, launch(t, command("", "--listen", address, "--check")).exitCode(), 0)
	p := launch(t, command("", "--listen", address))
	kit.Equal(t, p.exitCode(), 1)
	contains(t, p.stderr.String(), "another program has port")
}

func TestALowDescriptorLimitIsExplained(t *testing.T) {
	t.Parallel()
	for connections, warnings := range map[string]int{"1000": 1, "100": 0} {
		p := launch(t, command("ulimit -n 512", "--check", "--max-connections", connections))
		kit.Equal(t, p.exitCode(), 0)
		kit.Equal(t, len(p.logged("the descriptor limit is low")), warnings)
	}
}

func TestAFlagBeatsTheEnvironmentWhichBeatsTheFile(t *testing.T) {
	t.Parallel()
	file := writeFile(t, filepath.Join(t.TempDir(), "f.yml"), `
httpserver:
  default:
    listen: 127.0.0.1:0
    admin: 127.0.0.1:0
    concurrency: {max_requests: 11, max_connections: 11}
    connection_lifecycle: {max_request_count: 2}
`)
	p := launch(t, command("export FASTSERVE_MAX_REQUESTS=22 FASTSERVE_MAX_CONNECTIONS=22", "--config", file, "--max-requests", "33")).serving()
	p.awaitMetric(`http_request_limit{server_name="default"} 33`)
	p.awaitMetric(`http_connection_limit{server_name="default"} 22`)
	c := dial(t, p.url)
	kit.Equal(t, c.send("/plaintext").receive().Close, false)
	kit.Equal(t, c.send("/plaintext").receive().Close, true)
}

func TestSeveralServersRunFromOneFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	writeFile(t, filepath.Join(dir, "index.html"), "home")
	socket := filepath.Join(dir, "s")
	p := launch(t, command("", "--config", writeFile(t, filepath.Join(dir, "f.yml"), `
httpserver:
  site: {listen: "127.0.0.1:0", root: ., admin: "127.0.0.1:0"}
  demo: {listen: "unix:`+socket+`", concurrency: {max_connections: 7}}
`))).serving()
	kit.Equal(t, get(t, p.url).body, "home")
	kit.Equal(t, get(t, p.url+"/health/ready").StatusCode, 200)
	kit.Equal(t, fetch(t, overUnix(socket), "http://demo/plaintext").body, "Hello, World!")
	p.awaitMetric(`http_connection_limit{server_name="demo"} 7`)
	p.awaitMetric(`http_connection_limit{server_name="site"} 0`)

	p.signal(syscall.SIGTERM)
	kit.Equal(t, p.exitCode(), 0)
	_, err := os.Stat(socket)
	kit.Equal(t, os.IsNotExist(err), true)
}

func TestIPv6IsServed(t *testing.T) {
	t.Parallel()
	probe, err := net.Listen("tcp", "[::1]:0")
	if err != nil {
		t.Skip("no IPv6 here:", err)
	}
	probe.Close()
	p := launch(t, command("", "--listen", "[::1]:0")).serving()
	kit.Equal(t, get(t, p.url+"/plaintext").body, "Hello, World!")
}

func TestAnActivatedSocketHoldsClientsAcrossARestart(t *testing.T) {
	t.Parallel()
	var files []*os.File
	var urls []string
	for range 2 {
		ln, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		kit.Check(t, err)
		defer ln.Close()
		f, err := ln.File()
		kit.Check(t, err)
		defer f.Close()
		files, urls = append(files, f), append(urls, "http://"+ln.Addr().String())
	}
	for range 2 {
		early := dial(t, urls[0]).send("/plaintext", "Connection: close")
		cmd := command("export LISTEN_PID=$$ LISTEN_FDS=2 LISTEN_FDNAMES=fastserve.socket:admin", "--admin", "127.0.0.1:0")
		cmd.ExtraFiles = files
		p := launch(t, cmd).serving()
		kit.Equal(t, early.receive().body, "Hello, World!")
		kit.Equal(t, p.admin, urls[1])
		p.signal(syscall.SIGTERM)
		kit.Equal(t, p.exitCode(), 0)
	}
}

func TestReusePortLetsANewProcessTakeOver(t *testing.T) {
	t.Parallel()
	old := start(t, "--reuse-port")
	launch(t, command("", "--reuse-port",
		"--listen", strings.TrimPrefix(old.url, "http://"), "--admin", strings.TrimPrefix(old.admin, "http://"))).serving()
	old.signal(syscall.SIGTERM)
	kit.Equal(t, old.exitCode(), 0)
	kit.Equal(t, get(t, old.url+"/plaintext").body, "Hello, World!")
}
