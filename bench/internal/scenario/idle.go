// Package scenario holds the sections that are not a race for throughput:
// memory, lost requests, and the experiments that show what each protection buys.
package scenario

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/fastserve/fastserve/bench/internal/chart"
	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
	"github.com/fastserve/fastserve/bench/internal/proc"
)

// The sections that measure what idle connections cost.
var (
	Idle      = idleSection("idle", "memory and CPU with thousands of idle connections, plain and TLS", "Idle HTTP/1.1 connections", idlePlain, idleTLS)
	HTTP2Idle = idleSection("http2-idle", "memory and CPU with idle cleartext HTTP/2 connections", "Idle HTTP/2 connections", idleHTTP2)
)

const (
	settleTime = time.Second
	idleRounds = 3 // at most, since memory varies far less than speed
)

// idleKind is a crowd of idle connections, and the servers that hold it.
type idleKind struct {
	name, title string // the name is for --workloads
	connections int
	tls, http2  bool
	peers       []peer.Peer
}

var (
	leanFasthttp = peer.Fasthttp.With("--reduce-memory").As("fasthttp-lean")

	idlePlain = idleKind{
		name: "plain", title: "15,000 plain", connections: 15_000,
		peers: []peer.Peer{peer.Fastserve, peer.Fasthttp, leanFasthttp, peer.NetHTTP, peer.Nbio, peer.Hertz, peer.Nginx},
	}
	// Handshakes are slow, and at kilobytes each fewer connections are enough.
	idleTLS = idleKind{
		name: "tls", title: "5,000 TLS", connections: 5_000, tls: true,
		peers: []peer.Peer{peer.Fastserve, peer.Fasthttp, leanFasthttp, peer.Nginx, peer.H2O},
	}
	idleHTTP2 = idleKind{
		name: "h2c", title: "10,000 cleartext HTTP/2", connections: 10_000, http2: true,
		peers: []peer.Peer{peer.Fastserve, peer.H2O, peer.Nginx, peer.NetHTTP},
	}
)

// idleCost is what a crowd of idle connections costs one server.
type idleCost struct {
	connections   int
	before, after int64   // resident bytes
	cpuShare      float64 // of one CPU
}

func (c idleCost) perConnection() float64 { return float64(c.after-c.before) / float64(c.connections) }

func (c idleCost) values() map[string]float64 {
	return map[string]float64{"rss_before_bytes": float64(c.before), "rss_after_bytes": float64(c.after), "cpu_share": c.cpuShare}
}

func idleSection(name, summary, title string, kinds ...idleKind) harness.Section {
	return harness.Section{Name: name, Summary: summary, Run: func(ctx context.Context, env *harness.Env) (*harness.Report, error) {
		var names []string
		var known []peer.Peer
		for _, k := range kinds {
			names, known = append(names, k.name), append(known, k.peers...)
		}
		if err := errors.Join(env.CheckWorkloads(names), peer.CheckNames(known, env.Peers)); err != nil {
			return nil, err
		}
		report := &harness.Report{
			Figure: &chart.Figure{Title: title, Key: "Bytes of resident memory for each connection; lower is better. A bar is the median of the rounds, and its line is their range."},
			Tables: []harness.Table{{Header: []string{
				"Connections", "Server", "Bytes per connection", "Ratio of fastserve to it", "Resident before", "Resident after", "CPU while idle",
			}}},
			Headline: []harness.Table{{Header: []string{"Connections", "Server", "Bytes per connection"}}},
		}
		for _, k := range kinds {
			if !env.Wants(k.name) {
				continue
			}
			if err := k.compare(ctx, env, report); err != nil {
				return nil, fmt.Errorf("%s: %w", k.name, err)
			}
		}
		return report, nil
	}}
}

// compare measures each peer, and adds its rows and its bar to the report.
func (k idleKind) compare(ctx context.Context, env *harness.Env, report *harness.Report) (err error) {
	peers := peer.Choose(k.peers, env.Peers)
	if old, ok := peer.Fastserve.Old(env.Old); ok {
		peers = append(peers, old)
	}
	setup := peer.Setup{HTTP2: k.http2}
	if k.tls {
		if setup.Cert, err = peer.NewCertificate(env.Dir); err != nil {
			return err
		}
	} else if env.Command != "" && !k.http2 {
		peers = append(peers, peer.Own(env.Command))
	}
	costs, err := takeTurns(ctx, env, peers, min(env.Rounds, idleRounds),
		func(ctx context.Context, p peer.Peer) (idleCost, error) {
			return measureIdle(ctx, env, p, setup, k.connections)
		},
		func(c idleCost) string { return harness.Count(c.perConnection()) + " bytes for each of " + k.title })
	if err != nil {
		return err
	}
	bars := chart.Bars{Title: k.title}
	for _, p := range peers {
		runs := costs[p.Name]
		size := harness.FiguresOf(runs, idleCost.perConnection)
		report.Headline[0].Add(k.title, p.Name, size.Format(harness.Count))
		report.Tables[0].Add(k.title, p.Name, size.Format(harness.Count), costs.ratio(peer.Fastserve.Name, p.Name, idleCost.perConnection),
			harness.FiguresOf(runs, func(c idleCost) float64 { return float64(c.before) }).FormatMedian(harness.MiB),
			harness.FiguresOf(runs, func(c idleCost) float64 { return float64(c.after) }).FormatMedian(harness.MiB),
			harness.FiguresOf(runs, func(c idleCost) float64 { return c.cpuShare }).FormatMedian(percent))
		if s := size.Spread(); len(runs) > 0 {
			bars.Bars = append(bars.Bars, chart.Bar{Label: p.Name, Value: s.Median, Low: s.Low, High: s.High, Highlight: p.Name == peer.Fastserve.Name})
		}
	}
	report.Samples = append(report.Samples, costs.samples(k.name, idleCost.values)...)
	report.Figure.Panels = append(report.Figure.Panels, bars)
	return nil
}

func percent(share float64) string { return fmt.Sprintf("%.2f%%", 100*share) }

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
