package compare

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/fastserve/fastserve/bench/internal/chart"
	"github.com/fastserve/fastserve/bench/internal/harness"
)

// metric is one figure of a run.
type metric struct {
	name          string
	lowerIsBetter bool
	of            func(run) float64
}

func (r run) succeeded() float64 { return float64(r.Requests - r.BadStatus) }

var (
	perCPU    = metric{"requests per CPU second", false, func(r run) float64 { return r.succeeded() / r.cpu.Seconds() }}
	perSecond = metric{"requests per second", false, func(r run) float64 { return r.succeeded() / r.Elapsed.Seconds() }}
	cpuCost   = metric{"CPU per request", true, func(r run) float64 { return r.cpu.Seconds() / r.succeeded() }}
	p50       = metric{"p50 latency", true, func(r run) float64 { return r.P50.Seconds() }}
	p99       = metric{"p99 latency", true, func(r run) float64 { return r.P99.Seconds() }}
	peakRSS   = metric{"peak memory", true, func(r run) float64 { return float64(r.peakRSS) }}
)

// target bounds the ratio of a metric: the workload's first peer to another.
type target struct {
	against string
	metric  metric
	bound   float64
}

func (e *entrant) summary(m metric) harness.Spread {
	var values []float64
	for _, r := range e.runs {
		values = append(values, m.of(r))
	}
	return harness.Summarise(values)
}

// ratio compares runs of the same round, which were close in time, so that slow drift cancels out.
func (e *entrant) ratio(base *entrant, m metric) harness.Spread {
	var ratios []float64
	for i := range min(len(e.runs), len(base.runs)) {
		ratios = append(ratios, m.of(e.runs[i])/m.of(base.runs[i]))
	}
	return harness.Summarise(ratios)
}

func (e *entrant) failures() (errors, badStatus int64) {
	for _, r := range e.runs {
		errors, badStatus = errors+r.Errors, badStatus+r.BadStatus
	}
	return errors, badStatus
}

func (c contest) find(name string) *entrant {
	for _, e := range c.entrants {
		if e.Name == name {
			return e
		}
	}
	return nil
}

func report(contests []contest) *harness.Report {
	r := &harness.Report{Figure: &chart.Figure{Title: "Requests per server CPU second: median and range"}}
	bases := baselines(contests)
	table := harness.Table{Header: []string{"Workload", "Server", "Requests per CPU second"}}
	for _, name := range bases {
		table.Header = append(table.Header, "To "+name)
	}
	table.Header = append(table.Header, "Requests per second", "p50", "p99", "Peak memory", "Errors", "Non-2xx")
	for _, c := range contests {
		bars := chart.Bars{Title: c.title}
		for _, e := range c.entrants {
			table.Add(c.row(e, bases)...)
			s := e.summary(perCPU)
			bars.Bars = append(bars.Bars, chart.Bar{
				Label: e.Label(), Value: s.Median, Low: s.Low, High: s.High, Highlight: e.Name == c.peers[0].Name,
			})
			r.Samples = append(r.Samples, c.samples(e)...)
		}
		r.Targets = append(r.Targets, c.verdicts()...)
		r.Figure.Panels = append(r.Figure.Panels, bars)
	}
	table.Caption = disturbance(contests)
	r.Tables = []harness.Table{table}
	return r
}

// baselines names the servers that get a column of ratios.
func baselines(contests []contest) []string {
	var names []string
	for _, c := range contests {
		for _, p := range c.peers[1:][:max(1, c.baselines)] {
			if !slices.Contains(names, p.Name) {
				names = append(names, p.Name)
			}
		}
	}
	return names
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

func (c contest) row(e *entrant, bases []string) []string {
	latency := func(m metric) string {
		if d := time.Duration(e.summary(m).Median * float64(time.Second)); d > 0 {
			return harness.Latency(d)
		}
		return "–"
	}
	cells := []string{c.name, e.Label(), e.summary(perCPU).Format(thousands)}
	for _, name := range bases {
		ratio := "–"
		if base := c.find(name); base != nil {
			ratio = e.ratio(base, perCPU).Format(harness.Ratio)
		}
		cells = append(cells, ratio)
	}
	errors, badStatus := e.failures()
	return append(cells,
		e.summary(perSecond).Format(thousands), latency(p50), latency(p99), harness.MiB(e.summary(peakRSS).Median),
		harness.Count(float64(errors)), harness.Count(float64(badStatus)),
	)
}

func thousands(v float64) string {
	if v < 100_000 {
		return fmt.Sprintf("%.1fk", v/1000)
	}
	return harness.Count(v/1000) + "k"
}

// verdicts judges the targets whose two servers both ran. A failed request misses any target.
func (c contest) verdicts() []harness.Target {
	var verdicts []harness.Target
	for _, t := range c.targets {
		subject, base := c.find(c.peers[0].Name), c.find(t.against)
		if subject == nil || base == nil {
			continue
		}
		ratio := subject.ratio(base, t.metric)
		goal, met := "at least", ratio.Median >= t.bound
		if t.metric.lowerIsBetter {
			goal, met = "at most", ratio.Median <= t.bound
		}
		measured := ratio.Format(harness.Ratio)
		if errors, badStatus := subject.failures(); errors+badStatus > 0 {
			measured, met = fmt.Sprintf("%s, %d failed", measured, errors+badStatus), false
		}
		verdicts = append(verdicts, harness.Target{
			Name: c.title, Goal: fmt.Sprintf("%s %s %gx %s", t.metric.name, goal, t.bound, base.Label()), Measured: measured, Met: met,
		})
	}
	return verdicts
}

func (c contest) samples(e *entrant) []harness.Sample {
	var samples []harness.Sample
	for i, r := range e.runs {
		samples = append(samples, harness.Sample{
			Labels: map[string]string{"workload": c.name, "server": e.Name, "round": strconv.Itoa(i + 1)},
			Values: map[string]float64{
				"requests": float64(r.Requests), "errors": float64(r.Errors), "non_2xx": float64(r.BadStatus),
				"seconds": r.Elapsed.Seconds(), "cpu_seconds": r.cpu.Seconds(), "other_cpu_seconds": r.others.Seconds(),
				"p50_seconds": r.P50.Seconds(), "p99_seconds": r.P99.Seconds(), "peak_rss_bytes": float64(r.peakRSS),
			},
		})
	}
	return samples
}
