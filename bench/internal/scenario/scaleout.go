package scenario

import (
	"context"
	"fmt"
	"time"

	"github.com/fastserve/fastserve/bench/internal/chart"
	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
)

// ScaleOut shows how retiring connections by age spreads load to new instances.
var ScaleOut = harness.Section{
	Name: "scaleout", Summary: "from 3 to 6 instances behind HAProxy, with and without max_age, then a rolling restart", Run: runScaleOut,
}

// The experiment runs in fast time: a max_age of seconds stands for the default of a minute.
const (
	scaleOutAge    = 4 * time.Second
	sampleInterval = 250 * time.Millisecond
	scaleOutAt     = 2 * time.Second
	scaleOutEnd    = 8 * time.Second
)

type scaleOutRun struct {
	shares           [fleetSize][]chart.Point // percent of requests, by seconds since the clients began
	scaling, restart load.Tally
}

func runScaleOut(ctx context.Context, env *harness.Env) (*harness.Report, error) {
	if err := harness.Need("haproxy", "haproxy"); err != nil {
		return nil, err
	}
	report := &harness.Report{Figure: &chart.Figure{
		Title: fmt.Sprintf("Scaling out: instances 4 to 6 start at %s", scaleOutAt),
		Key:   "Each instance's share of the requests, in percent; an even share is better.",
	}}
	table := harness.Table{Header: []string{"Setting", "New instances' share at the end", "Failed while scaling out", "Failed in the rolling restart"}}
	var restarts load.Tally
	for _, maxAge := range []time.Duration{0, scaleOutAge} {
		setting := "max_age " + maxAge.String()
		if maxAge == 0 {
			setting = "max_age off"
		}
		env.Progress("scaleout: %s", setting)
		run, err := scaleOut(ctx, &fleet{env: env, maxAge: maxAge})
		if err != nil {
			return nil, fmt.Errorf("%s: %w", setting, err)
		}
		panel := chart.Lines{Title: setting, XLabel: "seconds", YLabel: "share of requests (%)"}
		var newShare float64
		for i, points := range run.shares {
			isNew := i >= fleetSize/2
			panel.Series = append(panel.Series, chart.Series{Name: fmt.Sprint("instance ", i+1), Points: points, Dashed: isNew})
			if isNew {
				newShare += points[len(points)-1].Y
			}
		}
		report.Figure.Panels = append(report.Figure.Panels, panel)
		table.Add(setting, fmt.Sprintf("%.0f%%", newShare), failedOf(run.scaling), failedOf(run.restart))
		restarts.Add(run.restart)
	}
	if restarts.Example != nil {
		env.Progress("scaleout: for example, %v", restarts.Example)
	}
	report.Tables = []harness.Table{table}
	return report, nil
}

func failedOf(t load.Tally) string { return count(t.Failed()) + " of " + count(t.OK+t.Failed()) }

func scaleOut(ctx context.Context, f *fleet) (run scaleOutRun, err error) {
	defer f.stop()
	if err := f.start(ctx, fleetSize/2); err != nil {
		return run, err
	}
	clients := load.Clients{Endpoint: load.Endpoint{Addr: f.balancer.Addr}, Count: 120, Request: load.Sleep(10)}
	stop := clients.Start(ctx)
	run.shares, err = watchShares(ctx, f)
	if run.scaling = stop(); err != nil {
		return run, err
	}
	stop = clients.Start(ctx)
	err = f.restart(ctx)
	run.restart = stop()
	return run, err
}

// watchShares samples each instance's share of requests, and starts the second half of the fleet on the way.
func watchShares(ctx context.Context, f *fleet) (shares [fleetSize][]chart.Point, err error) {
	began := time.Now()
	last, err := f.served()
	if err != nil {
		return shares, err
	}
	for time.Since(began) < scaleOutEnd {
		for i, in := range f.instances {
			if in.process == nil && time.Since(began) >= scaleOutAt {
				if err := f.launch(ctx, i); err != nil {
					return shares, err
				}
			}
		}
		if err := harness.Sleep(ctx, sampleInterval); err != nil {
			return shares, err
		}
		now, err := f.served()
		if err != nil {
			return shares, err
		}
		var total float64
		for i := range now {
			total += now[i] - last[i]
		}
		at := min(time.Since(began), scaleOutEnd).Seconds()
		for i := range now {
			shares[i] = append(shares[i], chart.Point{X: at, Y: 100 * (now[i] - last[i]) / max(1, total)})
		}
		last = now
	}
	return shares, nil
}
