package compare

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/fastserve/fastserve/bench/internal/chart"
	"github.com/fastserve/fastserve/bench/internal/harness"
)

// metric is one figure of a run.
type metric struct {
	name   string
	better string // "higher" or "lower"
	format func(float64) string
	of     func(run) float64
}

func (r run) succeeded() float64 { return float64(r.Requests - r.BadStatus) }

var (
	perCPU    = metric{"Requests per CPU second", "higher", thousands, func(r run) float64 { return r.succeeded() / r.cpu.Seconds() }}
	perSecond = metric{"Requests per second", "higher", thousands, func(r run) float64 { return r.succeeded() / r.Elapsed.Seconds() }}
	p50       = metric{"p50 latency", "lower", latency, func(r run) float64 { return float64(r.P50) }}
	p99       = metric{"p99 latency", "lower", latency, func(r run) float64 { return float64(r.P99) }}
	peakRSS   = metric{"Peak memory", "lower", harness.MiB, func(r run) float64 { return float64(r.peakRSS) }}
)

func (e *entrant) figures(m metric) harness.Figures { return harness.FiguresOf(e.runs, m.of) }

func (e *entrant) median(m metric) string { return e.figures(m).FormatMedian(m.format) }

func (e *entrant) failures() (errors, badStatus int64) {
	for _, r := range e.runs {
		errors, badStatus = errors+r.Errors, badStatus+r.BadStatus
	}
	return errors, badStatus
}

// subject returns the server that the others are compared with, or nil if the user left it out.
func (c contest) subject() *entrant {
	if first := c.entrants[0]; first.Name == c.peers[0].Name {
		return first
	}
	return nil
}

func report(title string, contests []contest) *harness.Report {
	r := &harness.Report{Figure: &chart.Figure{
		Title: title, Key: "Requests per second of the server's CPU time; higher is better. A bar is the median of the rounds, and its line is their range.",
	}}
	table := harness.Table{Caption: disturbance(contests), Header: []string{
		"Workload", "Server", perCPU.name, "Ratio of " + contests[0].peers[0].Name + " to it", perSecond.name, "p50", "p99", peakRSS.name, "Errors", "Non-2xx",
	}}
	for _, c := range contests {
		bars := chart.Bars{Title: c.title}
		for _, e := range c.entrants {
			table.Add(c.row(e)...)
			if s := e.figures(perCPU).Spread(); len(e.runs) > 0 {
				bars.Bars = append(bars.Bars, chart.Bar{Label: e.Label(), Value: s.Median, Low: s.Low, High: s.High, Highlight: e == c.subject()})
			}
			r.Samples = append(r.Samples, c.samples(e)...)
		}
		r.Figure.Panels = append(r.Figure.Panels, bars)
	}
	r.Headline = []harness.Table{headline(contests, &perCPU), headline(contests, &p50), headline(contests, &p99)}
	r.Headline[0].Caption = table.Caption
	r.Tables = []harness.Table{table}
	return r
}

// headline compares the subject with its main peers, in the contests that go by the metric.
func headline(contests []contest, m *metric) harness.Table {
	table := harness.Table{Header: []string{"Workload", m.name, "Against", "Ratio (" + m.better + " is better)"}}
	for _, c := range contests {
		subject := c.subject()
		if subject == nil || cmp.Or(c.metric, &perCPU) != m {
			continue
		}
		title, figure := c.title, subject.median(*m)
		if errors, badStatus := subject.failures(); errors+badStatus > 0 {
			figure += fmt.Sprintf(" (%d failed)", errors+badStatus)
		}
		for _, e := range c.entrants[1:] {
			if !e.extra {
				table.Add(title, figure, e.Label(), subject.figures(*m).Over(e.figures(*m)))
				title, figure = "", ""
			}
		}
	}
	return table
}

func disturbance(contests []contest) string {
	var disturbed, all int
	for _, c := range contests {
		for _, e := range c.entrants {
			for _, r := range e.runs {
				if all++; r.disturbed() {
					disturbed++
				}
			}
		}
	}
	if disturbed == 0 {
		return ""
	}
	return fmt.Sprintf("In %d of %d runs, other work on the machine took more than a fifth of a CPU.", disturbed, all)
}

func (c contest) row(e *entrant) []string {
	ratio := "–"
	if subject := c.subject(); subject != nil && subject != e {
		ratio = subject.figures(perCPU).Over(e.figures(perCPU))
	}
	errors, badStatus := e.failures()
	return []string{
		c.name, e.Label(), e.figures(perCPU).Format(thousands), ratio, e.figures(perSecond).Format(thousands),
		e.median(p50), e.median(p99), e.median(peakRSS), harness.Count(float64(errors)), harness.Count(float64(badStatus)),
	}
}

func latency(nanoseconds float64) string {
	if nanoseconds == 0 { // the load generator cannot tell
		return "–"
	}
	return harness.Latency(time.Duration(nanoseconds))
}

func thousands(v float64) string {
	if v < 100_000 {
		return fmt.Sprintf("%.1fk", v/1000)
	}
	return harness.Count(v/1000) + "k"
}

func (c contest) samples(e *entrant) []harness.Sample {
	var samples []harness.Sample
	for _, round := range slices.Sorted(maps.Keys(e.runs)) {
		r := e.runs[round]
		samples = append(samples, harness.Sample{
			Labels: map[string]string{"workload": c.name, "server": e.Name, "round": strconv.Itoa(round + 1)},
			Values: map[string]float64{
				"requests": float64(r.Requests), "errors": float64(r.Errors), "non_2xx": float64(r.BadStatus),
				"seconds": r.Elapsed.Seconds(), "cpu_seconds": r.cpu.Seconds(), "other_cpu_seconds": r.others.Seconds(),
				"p50_seconds": r.P50.Seconds(), "p99_seconds": r.P99.Seconds(), "peak_rss_bytes": float64(r.peakRSS),
			},
		})
	}
	return samples
}
