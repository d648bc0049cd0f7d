package overload

import (
	"fmt"
	"slices"
	"time"

	"github.com/fastserve/fastserve/bench/internal/chart"
	"github.com/fastserve/fastserve/bench/internal/harness"
)

// A measure is a percentage that sums up a trial.
type measure struct {
	name string
	of   func(*trial) float64
}

var (
	firstGoodput   = measure{"goodput at first", func(t *trial) float64 { return t.goodput(brief) }}
	wholeGoodput   = measure{"goodput in all", func(t *trial) float64 { return t.goodput(t.length) }}
	othersAnswered = measure{"those answered", func(t *trial) float64 { return share(t.sent[1:], answered) }}
	allRefused     = measure{"refused", func(t *trial) float64 { return share(t.sent, refused) }}
	allLost        = measure{"timed out or failed", func(t *trial) float64 { return share(t.sent, timedOut, failed) }}
)

// goodput returns the timely replies of the first part of the trial, in percent of the
// capacity. Those that come later would count for more than the capacity.
func (t *trial) goodput(length int) float64 {
	replies := 0.0
	for _, e := range slices.Concat(t.sent...) {
		if e.fate == answered && e.end <= t.units(t.warmUp+length) {
			replies++
		}
	}
	return 100 * replies / (t.capacity * t.units(length).Seconds())
}

// share returns the percentage of the requests that met one of the fates.
func share(flows [][]exchange, fates ...fate) float64 {
	all, met := slices.Concat(flows...), 0.0
	for _, e := range all {
		if slices.Contains(fates, e.fate) {
			met++
		}
	}
	return 100 * met / float64(max(1, len(all)))
}

// replyP99 is of the requests that were answered.
func (t *trial) replyP99() time.Duration {
	return t.p99(slices.DeleteFunc(slices.Concat(t.sent...), func(e exchange) bool { return e.fate != answered }))
}

// p99 counts a request that was not answered as having taken until the deadline.
func (t *trial) p99(exchanges []exchange) time.Duration {
	latencies := make([]time.Duration, len(exchanges))
	for i, e := range exchanges {
		if latencies[i] = e.end - e.due; e.fate != answered {
			latencies[i] = t.deadline
		}
	}
	return harness.Percentile(latencies, 99)
}

func report(waited, computed []*trial) *harness.Report {
	r := new(harness.Report)
	if len(waited) > 0 {
		r.Tables = append(r.Tables, waitingTable(waited))
	}
	r.Headline = append(slices.Clone(r.Tables), heaviestTable(computed))
	for _, trials := range byWorkload(computed) {
		if r.Figure == nil {
			r.Figure = &chart.Figure{
				Title: fmt.Sprintf("Replies inside a %v deadline", trials[0].deadline),
				Key:   "Timely replies, in percent of the capacity; higher is better.",
			}
		}
		r.Tables = append(r.Tables, computingTable(trials))
		r.Figure.Panels = append(r.Figure.Panels, panel(trials))
	}
	for _, t := range slices.Concat(waited, computed) {
		r.Samples = append(r.Samples, t.sample())
	}
	return r
}

func byWorkload(trials []*trial) (groups [][]*trial) {
	for i, t := range trials {
		if i == 0 || t.name != trials[i-1].name {
			groups = append(groups, nil)
		}
		groups[len(groups)-1] = append(groups[len(groups)-1], t)
	}
	return groups
}

func waitingTable(all []*trial) harness.Table {
	unit := all[0].unit
	out := harness.Table{
		Caption: fmt.Sprintf("Handlers that wait, after %v of healthy load. Goodput is timely replies as a share of the dependency's capacity: "+
			"at first is over %v, and in all over %v.", warmUp*unit, brief*unit, minute*unit),
		Header: []string{"Name", "Workload", "Measure"},
	}
	groups := byWorkload(all)
	for _, t := range groups[0] {
		out.Header = append(out.Header, t.setup.name)
	}
	for _, trials := range groups {
		name, title := trials[0].name, trials[0].title
		for _, m := range trials[0].measures {
			row := []string{name, title, m.name}
			for _, t := range trials {
				row = append(row, percent(m.of(t)))
			}
			out.Add(row...)
			name, title = "", ""
		}
	}
	return out
}

func computingTable(trials []*trial) harness.Table {
	out := harness.Table{
		Caption: fmt.Sprintf("%s (%s): capacity about %s requests a second. Goodput is a share of that, and the next two are shares of the requests sent.",
			trials[0].title, trials[0].name, harness.Count(trials[0].capacity)),
		Header: []string{"Load", "Setup", "Goodput", "Refused", "Timed out or failed", "p99 of replies", "p99 of /health"},
	}
	for _, t := range trials {
		out.Add(fmt.Sprintf("%gx", t.load), t.setup.name, percent(wholeGoodput.of(t)), percent(allRefused.of(t)),
			percent(allLost.of(t)), t.latency(t.replyP99()), t.latency(t.p99(t.probes)))
	}
	return out
}

// heaviestTable sums up the computing tables.
func heaviestTable(trials []*trial) harness.Table {
	out := harness.Table{
		Caption: fmt.Sprintf("Handlers that compute, at %gx their capacity.", slices.Max(cpuLoads)),
		Header:  []string{"Workload", "Setup", "Goodput", "p99 of /health"},
	}
	for _, t := range trials {
		if t.load == slices.Max(cpuLoads) {
			out.Add(t.title, t.setup.name, percent(wholeGoodput.of(t)), t.latency(t.p99(t.probes)))
		}
	}
	return out
}

func panel(trials []*trial) chart.Lines {
	lines := chart.Lines{Title: trials[0].title, XLabel: "offered load, as a multiple of capacity", YLabel: "in time, % of capacity"}
	for _, s := range computingSetups {
		series := chart.Series{Name: s.name, Dashed: s.name != overHTTP1.name && s.name != overHTTP2.name}
		for _, t := range trials {
			if t.setup.name == s.name {
				series.Points = append(series.Points, chart.Point{X: t.load, Y: wholeGoodput.of(t)})
			}
		}
		if len(series.Points) > 0 {
			lines.Series = append(lines.Series, series)
		}
	}
	return lines
}

func (t *trial) sample() harness.Sample {
	values := map[string]float64{
		"capacity_per_second": t.capacity,
		"load":                t.load,
		"requests":            float64(len(slices.Concat(t.sent...))),
		"p99_seconds":         t.replyP99().Seconds(),
		"health_p99_seconds":  t.p99(t.probes).Seconds(),
	}
	for _, m := range append([]measure{allRefused, allLost}, t.measures...) {
		values[m.name+", percent"] = m.of(t)
	}
	return harness.Sample{Labels: map[string]string{"workload": t.name, "setup": t.setup.name}, Values: values}
}

func percent(v float64) string { return fmt.Sprintf("%.1f%%", v) }

func (t *trial) latency(d time.Duration) string {
	switch {
	case d == 0:
		return "none"
	case d >= t.deadline:
		return "timed out"
	}
	return harness.Latency(d)
}
