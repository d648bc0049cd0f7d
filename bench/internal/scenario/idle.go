// Package scenario holds the sections that are not a race for throughput:
// memory, lost requests, and the experiments that show what each protection buys.
package scenario

import (
	"context"
	"fmt"
	"time"

	"github.com/fastserve/fastserve/bench/internal/chart"
	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
	"github.com/fastserve/fastserve/bench/internal/proc"
)

// Idle measures what idle connections cost.
var Idle = harness.Section{Name: "idle", Summary: "memory and CPU with thousands of idle connections, plain and TLS", Run: runIdle}

const (
	idleConnections    = 15_000
	idleTLSConnections = 5_000 // handshakes are slow, and at kilobytes each fewer are enough
	settleTime         = time.Second
)

var (
	leanFasthttp = peer.Fasthttp.With("--reduce-memory").As("fasthttp-lean")
	idlePeers    = []peer.Peer{peer.Fastserve, peer.Fasthttp, leanFasthttp, peer.NetHTTP, peer.Nbio, peer.Hertz, peer.Nginx}
	idleTLSPeers = []peer.Peer{peer.Fastserve, peer.Fasthttp}
)

// idleCost is what a crowd of idle connections costs one server.
type idleCost struct {
	connections   int
	before, after int64   // resident bytes
	cpuShare      float64 // of one CPU
}

func (c idleCost) perConnection() float64 { return float64(c.after-c.before) / float64(c.connections) }

func runIdle(ctx context.Context, env *harness.Env) (*harness.Report, error) {
	if err := peer.CheckNames(idlePeers, env.Peers); err != nil {
		return nil, err
	}
	cert, err := peer.NewCertificate(env.Dir)
	if err != nil {
		return nil, err
	}
	report := &harness.Report{
		Figure: &chart.Figure{Title: "Resident bytes per idle connection"},
		Tables: []harness.Table{{Header: []string{"Connections", "Server", "Bytes per connection", "Resident before", "Resident after", "CPU while idle"}}},
	}
	plainPeers := peer.Choose(idlePeers, env.Peers)
	if env.Command != "" {
		plainPeers = append(plainPeers, peer.Own(env.Command))
	}
	plain, err := compareIdle(ctx, env, report, count(idleConnections)+" plain", plainPeers, nil)
	if err != nil {
		return nil, err
	}
	secure, err := compareIdle(ctx, env, report, count(idleTLSConnections)+" TLS", peer.Choose(idleTLSPeers, env.Peers), cert)
	if err != nil {
		return nil, err
	}
	if c, ok := plain[peer.Fastserve.Name]; ok {
		report.Target("Memory per idle connection", "at most 256 B", harness.Count(c.perConnection())+" B", c.perConnection() <= 256)
		report.Target("CPU with 15,000 idle connections", "under 0.1% of a CPU", percent(c.cpuShare), c.cpuShare < 0.001)
	}
	if len(secure) == len(idleTLSPeers) {
		ratio := secure[peer.Fastserve.Name].perConnection() / secure[peer.Fasthttp.Name].perConnection()
		report.Target("Memory per idle TLS connection", "at most a third of fasthttp's", harness.Ratio(ratio), ratio <= 1.0/3)
	}
	return report, nil
}

func percent(share float64) string { return fmt.Sprintf("%.2f%%", 100*share) }

// compareIdle measures each peer, and adds its row and bar to the report.
func compareIdle(ctx context.Context, env *harness.Env, report *harness.Report, kind string, peers []peer.Peer, cert *peer.Certificate) (map[string]idleCost, error) {
	costs := map[string]idleCost{}
	bars := chart.Bars{Title: kind}
	connections := idleConnections
	if cert != nil {
		connections = idleTLSConnections
	}
	for _, p := range peers {
		env.Progress("idle: %s, %s", p.Name, kind)
		c, err := measureIdle(ctx, env, p, peer.Setup{Cert: cert}, connections)
		if err != nil {
			return nil, fmt.Errorf("%s, %s: %w", p.Name, kind, err)
		}
		costs[p.Name] = c
		report.Tables[0].Add(kind, p.Name, harness.Count(c.perConnection()), harness.MiB(float64(c.before)), harness.MiB(float64(c.after)), percent(c.cpuShare))
		report.Samples = append(report.Samples, harness.Sample{
			Labels: map[string]string{"connections": kind, "server": p.Name},
			Values: map[string]float64{"rss_before_bytes": float64(c.before), "rss_after_bytes": float64(c.after), "cpu_share": c.cpuShare},
		})
		bars.Bars = append(bars.Bars, chart.Bar{Label: p.Name, Value: c.perConnection(), Highlight: p.Name == peer.Fastserve.Name})
	}
	report.Figure.Panels = append(report.Figure.Panels, bars)
	return costs, nil
}

func measureIdle(ctx context.Context, env *harness.Env, p peer.Peer, setup peer.Setup, connections int) (c idleCost, err error) {
	c.connections = connections
	server, err := p.Start(ctx, env, setup)
	if err != nil {
		return c, err
	}
	defer server.Stop()
	crowd := load.Crowd{Endpoint: load.Endpoint{Addr: server.Addr, TLS: setup.Cert.Client(), HTTP2: setup.HTTP2}}
	defer crowd.Close()
	// The first requests page in code and fill pools, which is no cost of a connection.
	for range 20 {
		if err := crowd.Check(load.Plaintext, 1); err != nil {
			return c, err
		}
	}
	if c.before, err = server.RSS(); err != nil {
		return c, err
	}
	if err := crowd.Grow(ctx, c.connections); err != nil {
		return c, err
	}
	if err := harness.Sleep(ctx, settleTime); err != nil {
		return c, err
	}
	if c.cpuShare, err = cpuShare(ctx, server, env.Duration); err != nil {
		return c, err
	}
	if open, err := server.Descriptors(); err != nil {
		return c, err
	} else if open < int64(c.connections) {
		return c, fmt.Errorf("the server has closed connections: it holds only %d descriptors", open)
	}
	c.after, err = server.RSS()
	return c, err
}

func cpuShare(ctx context.Context, server *proc.Process, window time.Duration) (float64, error) {
	used, err := server.CPUDuring(func() error { return harness.Sleep(ctx, window) })
	return used.Seconds() / window.Seconds(), err
}
