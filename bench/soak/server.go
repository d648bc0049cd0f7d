package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
	"github.com/fastserve/fastserve/bench/internal/proc"
)

// The limits are low, so that the traffic reaches them.
const limits = `
    concurrency: {max_requests: 12, max_connections: 48, target_latency: 50ms, retry_after: 1s}
    connection_lifecycle: {max_age: 2s, max_request_count: 300}
    timeout: {head: 1s, read: 1s, write: 1s, idle: 2s, handshake: 1s, shutdown: 5s}
    max_head_bytes: 8192
    max_body_bytes: 1048576
    max_buffered_bytes: 1500000`

const config = `httpserver:
  plain:
    listen: %[1]s
    http2: {h2c: true}` + limits + `
  secure:
    listen: %[2]s
    tls: {cert: %[5]q, key: %[6]q}` + limits + `
  proxy:
    listen: %[3]s
    http2: {h2c: true}
    proxy: {backends: ["http://%[4]s"], max_connections: 8, max_streams: 4, idle_timeout: 2s, max_lifetime: 5s}` + limits + `
  backend:
    listen: %[4]s
`

// restTimeout outlasts the demo's event interval, every timeout above and the expiry of unused goroutines.
const restTimeout = 45 * time.Second

// server is one fastserve process that serves plain HTTP and TLS, and proxies to a backend of its own.
type server struct {
	*proc.Process
	admin     load.Endpoint
	endpoints []load.Endpoint
}

func startServer(ctx context.Context, env *harness.Env, procs int) (*server, error) {
	bin, err := env.Build(ctx, peer.CommandPackage)
	if err != nil {
		return nil, err
	}
	cert, err := peer.NewCertificate(env.Dir)
	if err != nil {
		return nil, err
	}
	addrs, err := proc.FreeAddrs(5)
	if err != nil {
		return nil, err
	}
	plain, secure, proxy, backend, admin := addrs[0], addrs[1], addrs[2], addrs[3], addrs[4]
	path := filepath.Join(env.Dir, "soak.yml")
	if err := os.WriteFile(path, fmt.Appendf(nil, config, plain, secure, proxy, backend, cert.CertFile, cert.KeyFile), 0o600); err != nil {
		return nil, err
	}
	spec := proc.Spec{Args: []string{bin, "--config", path, "--admin", admin}, Addr: admin}
	if procs > 0 {
		spec.Env = []string{fmt.Sprint("GOMAXPROCS=", procs)}
	}
	s := &server{admin: load.Endpoint{Addr: admin}, endpoints: []load.Endpoint{{Addr: plain}, {Addr: secure, TLS: cert.Client()}, {Addr: proxy}}}
	if s.Process, err = proc.Start(ctx, spec); err != nil {
		return nil, err
	}
	// An answer from each shows that its loops are running, so that they count in the first sample.
	for _, e := range s.endpoints {
		if err := e.AwaitReady(ctx); err != nil {
			s.Stop()
			return nil, err
		}
	}
	return s, nil
}

func (s *server) usage() (u usage, err error) {
	var errs [3]error
	u.rss, errs[0] = s.RSS()
	u.descriptors, errs[1] = s.Descriptors()
	var profile string
	profile, errs[2] = s.admin.Get("/debug/pprof/goroutine?debug=1")
	if err := errors.Join(errs[:]...); err != nil {
		return u, err
	}
	_, err = fmt.Sscanf(profile, "goroutine profile: total %d", &u.goroutines)
	return u, err
}

// awaitRest returns the usage once it is back to what it was before the traffic, or after restTimeout.
func (s *server) awaitRest(ctx context.Context, before usage) (usage, error) {
	for deadline := time.Now().Add(restTimeout); ; {
		u, err := s.usage()
		rested := !slices.ContainsFunc(resources, func(r resource) bool { return !r.givenBack(before, u) })
		if err != nil || rested || time.Now().After(deadline) {
			return u, err
		}
		if err := harness.Sleep(ctx, 250*time.Millisecond); err != nil {
			return u, err
		}
	}
}

var eventSeries = regexp.MustCompile(`(?m)^(http_(?:connections_closed|requests_refused|protocol_errors)_total)\{.*((?:reason|code)="[^"]*")`)

// events lists why the server closed connections and refused requests, which shows the limits that the traffic reached.
func (s *server) events() (harness.Table, error) {
	text, err := s.admin.Get("/metrics")
	table := harness.Table{Header: []string{"Event", "Count"}}
	for _, m := range eventSeries.FindAllStringSubmatch(text, -1) {
		table.Add(m[1]+"{"+m[2]+"}", harness.Count(load.SumMetric(text, m[1], m[2])))
	}
	slices.SortFunc(table.Rows, slices.Compare)
	table.Rows = slices.CompactFunc(table.Rows, slices.Equal)
	return table, err
}
