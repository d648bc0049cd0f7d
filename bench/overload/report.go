package overload

import (
	"fmt"
	"slices"
	"time"

	"github.com/fastserve/fastserve/bench/internal/chart"
	"github.com/fastserve/fastserve/bench/internal/harness"
)

// figures sum up a trial.
type figures struct {
	inTime              float64        // replies inside the deadline, in percent of the capacity
	share               [fates]float64 // in percent of the requests sent
	p50, p99, healthP99 time.Duration
}

func (t trial) figures() figures {
	var f figures
	var latencies, probes []time.Duration
	for _, e := range t.requests {
		f.share[e.fate] += 100 / float64(len(t.requests))
		if e.fate != answered {
			continue
		}
		latencies = append(latencies, e.end-e.due)
		// Replies that come after the load has stopped would count for more than the capacity.
		if e.end <= t.length {
			f.inTime += 100 / (t.capacity * t.length.Seconds())
		}
	}
	for _, e := range t.probes {
		if e.fate == answered {
			probes = append(probes, e.end-e.due)
		} else {
			probes = append(probes, deadline)
		}
	}
	f.p50, f.p99 = harness.Percentile(latencies, 50), harness.Percentile(latencies, 99)
	f.healthP99 = harness.Percentile(probes, 99)
	return f
}

func report(trials []trial) *harness.Report {
	r := &harness.Report{Figure: &chart.Figure{Title: fmt.Sprintf("Replies inside a %v deadline", deadline)}}
	for _, w := range workloads {
		own := slices.DeleteFunc(slices.Clone(trials), func(t trial) bool { return t.workload != w })
		if len(own) == 0 {
			continue
		}
		r.Tables = append(r.Tables, table(w, own))
		r.Figure.Panels = append(r.Figure.Panels, panel(w, own))
	}
	for _, t := range trials {
		r.Samples = append(r.Samples, t.sample())
		if goal, ok := t.target(); ok {
			r.Targets = append(r.Targets, goal)
		}
	}
	return r
}

func table(w workload, trials []trial) harness.Table {
	out := harness.Table{
		Caption: fmt.Sprintf("%s: capacity about %s requests a second. In time is a share of that, and the next two are shares of the requests sent.",
			w.title, harness.Count(trials[0].capacity)),
		Header: []string{"Load", "Limit", "In time", "Refused", "Timed out or failed", "p99 of replies", "p99 of /health"},
	}
	for _, t := range trials {
		f := t.figures()
		out.Add(fmt.Sprintf("%gx", t.load), t.policy.name, percent(f.inTime), percent(f.share[refused]),
			percent(f.lost()), latency(f.p99), latency(f.healthP99))
	}
	return out
}

func panel(w workload, trials []trial) chart.Lines {
	lines := chart.Lines{Title: w.title, XLabel: "offered load, as a multiple of capacity", YLabel: "in time, % of capacity"}
	for _, p := range slices.Backward(policies) {
		series := chart.Series{Name: p.name, Dashed: p.name != adaptive}
		for _, t := range trials {
			if t.policy.name == p.name {
				series.Points = append(series.Points, chart.Point{X: t.load, Y: t.figures().inTime})
			}
		}
		if len(series.Points) > 0 {
			lines.Series = append(lines.Series, series)
		}
	}
	return lines
}

// target returns the goal that applies to the trial, if one does.
func (t trial) target() (harness.Target, bool) {
	f := t.figures()
	goal := harness.Target{Name: fmt.Sprintf("%s at %gx", t.workload.name, t.load)}
	switch t.load {
	case 0.8:
		goal.Goal = "nothing refused or lost"
		goal.Measured = percent(f.share[refused] + f.lost())
		goal.Met = f.share[refused]+f.lost() == 0
	case 3, 10:
		goal.Goal = "90% in time, at most 1% timed out"
		goal.Measured = percent(f.inTime) + ", " + percent(f.lost())
		goal.Met = f.inTime >= 90 && f.lost() <= 1
	}
	return goal, goal.Goal != "" && t.policy.name == adaptive
}

func (t trial) sample() harness.Sample {
	f := t.figures()
	return harness.Sample{
		Labels: map[string]string{"workload": t.workload.name, "limit": t.policy.name},
		Values: map[string]float64{
			"load":                t.load,
			"capacity_per_second": t.capacity,
			"requests":            float64(len(t.requests)),
			"in_time_percent":     f.inTime,
			"refused_percent":     f.share[refused],
			"timed_out_percent":   f.share[timedOut],
			"failed_percent":      f.share[failed],
			"p50_seconds":         f.p50.Seconds(),
			"p99_seconds":         f.p99.Seconds(),
			"health_p99_seconds":  f.healthP99.Seconds(),
		},
	}
}

// lost is the percentage of requests that got neither a reply nor a refusal.
func (f figures) lost() float64 { return f.share[timedOut] + f.share[failed] }

func percent(v float64) string { return fmt.Sprintf("%.1f%%", v) }

func latency(d time.Duration) string {
	switch {
	case d == 0:
		return "none"
	case d >= deadline:
		return "timed out"
	}
	return harness.Latency(d)
}
