package main

import (
	"fmt"
	"time"

	"github.com/fastserve/fastserve/bench/internal/chart"
	"github.com/fastserve/fastserve/bench/internal/harness"
)

// usage is what the server holds at one moment.
type usage struct{ rss, descriptors, goroutines int64 }

func (u usage) String() string {
	return fmt.Sprintf("%s, %d descriptors, %d goroutines", harness.MiB(float64(u.rss)), u.descriptors, u.goroutines)
}

// resource is one figure of usage, and how much it may move.
type resource struct {
	name    string
	of      func(usage) float64
	noise   float64 // growth under load that random traffic explains, besides maxGrowth
	residue float64 // what may remain after the traffic; 0 means that it is not checked
}

const maxGrowth = 0.10

var resources = []resource{
	// Go returns free memory to the system over minutes, so what remains just after the traffic says nothing.
	{"Resident MiB", func(u usage) float64 { return float64(u.rss) / (1 << 20) }, 4, 0},
	{"Descriptors", func(u usage) float64 { return float64(u.descriptors) }, 10, 3},
	{"Goroutines", func(u usage) float64 { return float64(u.goroutines) }, 20, 8},
}

func (r resource) givenBack(before, after usage) bool {
	return r.residue == 0 || r.of(after) <= r.of(before)+r.residue
}

func (r resource) median(history []usage) float64 {
	values := make([]float64, len(history))
	for i, u := range history {
		values[i] = r.of(u)
	}
	return harness.Summarise(values).Median
}

// verdict is a report on the run, and the checks that it failed.
type verdict struct {
	harness.Report // its first table lists every check
	failed         []failure
}

type failure struct{ name, want, got string }

func (v *verdict) check(name, want, got string, ok bool) {
	result := "passed"
	if !ok {
		result = "FAILED"
		v.failed = append(v.failed, failure{name, want, got})
	}
	v.Tables[0].Add(name, want, got, result)
}

// judge compares the last quarter of the run with the second: in the first, pools are still filling.
func judge(before usage, history []usage, after usage, duration time.Duration) *verdict {
	report := &verdict{Report: harness.Report{
		Tables: []harness.Table{{Header: []string{"Check", "Condition", "Measured", "Result"}}},
		Figure: &chart.Figure{Title: "fastserve under good and rude traffic", Key: "What the process holds over time; a flat line is better."},
	}}
	quarter := len(history) / 4
	for _, r := range resources {
		early, late := r.median(history[quarter:2*quarter]), r.median(history[len(history)-quarter:])
		bound := early*(1+maxGrowth) + r.noise
		report.check(r.name+" under load", fmt.Sprintf("flat: at most %.0f", bound), fmt.Sprintf("%.0f, then %.0f", early, late), late <= bound)
		if r.residue > 0 {
			report.check(r.name+" afterwards", fmt.Sprintf("given back: at most %.0f", r.of(before)+r.residue),
				fmt.Sprintf("%.0f", r.of(after)), r.givenBack(before, after))
		}
		series := chart.Series{Name: "fastserve"}
		for i, u := range history {
			series.Points = append(series.Points, chart.Point{X: duration.Seconds() * float64(i+1) / float64(len(history)), Y: r.of(u)})
		}
		report.Figure.Panels = append(report.Figure.Panels, chart.Lines{Title: r.name, XLabel: "seconds", Series: []chart.Series{series}})
	}
	return report
}
