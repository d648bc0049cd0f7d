package scenario

import (
	"context"
	"fmt"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
)

// ProxyTransfer measures what a body that is far larger than any buffer costs a proxy.
var ProxyTransfer = harness.Section{
	Name: "proxy-transfer", Summary: "a 1 GiB upload and download through the proxy: added memory, against nginx", Run: runProxyTransfer,
}

// lateBy is time for a proxy to move the whole download to its disk.
const lateBy = 3 * time.Second

func runProxyTransfer(ctx context.Context, env *harness.Env) (*harness.Report, error) {
	backend, err := peer.Fastserve.With("--stream").Start(ctx, env, peer.Setup{CPUs: env.ClientCPUs})
	if err != nil {
		return nil, err
	}
	defer backend.Stop()
	report := &harness.Report{Tables: []harness.Table{{Header: []string{"1 GiB", "Proxy", "Memory added", "Time", "Proxy CPU"}}}}
	for _, d := range []direction{{"upload", upload}, {"download", download}, {fmt.Sprint("download, read after ", lateBy), downloadLate}} {
		all, err := takeTurns(ctx, env, proxies, env.Rounds,
			func(ctx context.Context, p peer.Peer) (transferRun, error) {
				return measureTransfer(ctx, env, p, peer.Setup{Backend: backend.Addr}, d)
			},
			func(r transferRun) string { return d.name + " added " + harness.MiB(float64(r.added)) })
		if err != nil {
			return nil, err
		}
		latency := func(ns float64) string { return harness.Latency(time.Duration(ns)) }
		for _, p := range proxies {
			runs := all[p.Name]
			report.Tables[0].Add(d.name, p.Name,
				harness.FiguresOf(runs, func(r transferRun) float64 { return float64(r.added) }).Format(harness.MiB),
				harness.FiguresOf(runs, func(r transferRun) float64 { return float64(r.elapsed) }).FormatMedian(latency),
				harness.FiguresOf(runs, func(r transferRun) float64 { return float64(r.cpu) }).FormatMedian(latency))
		}
		report.Samples = append(report.Samples, all.samples(d.name, func(r transferRun) map[string]float64 {
			return map[string]float64{"added_bytes": float64(r.added), "seconds": r.elapsed.Seconds(), "cpu_seconds": r.cpu.Seconds()}
		})...)
	}
	return report, nil
}

func downloadLate(conn *load.Conn) error { return downloadAfter(conn, lateBy) }
