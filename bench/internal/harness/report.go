package harness

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/fastserve/fastserve/bench/internal/chart"
)

// Report is what a section found.
type Report struct {
	Targets []Target      `json:"targets,omitempty"`
	Tables  []Table       `json:"tables,omitempty"`
	Samples []Sample      `json:"samples,omitempty"`
	Figure  *chart.Figure `json:"-"`
}

// Target is a goal set for fastserve, and how it did.
type Target struct {
	Name     string `json:"name"`
	Goal     string `json:"goal"`
	Measured string `json:"measured"`
	Met      bool   `json:"met"`
}

// Table is a table of formatted figures. Its caption is a sentence that stands above it.
type Table struct {
	Caption string     `json:"caption,omitempty"`
	Header  []string   `json:"header"`
	Rows    [][]string `json:"rows"`
}

// Sample is one raw measurement, for readers of the JSON file.
type Sample struct {
	Labels map[string]string  `json:"labels"`
	Values map[string]float64 `json:"values"`
}

// Target adds a target and how it did.
func (r *Report) Target(name, goal, measured string, met bool) {
	r.Targets = append(r.Targets, Target{name, goal, measured, met})
}

// Add adds a row.
func (t *Table) Add(cells ...string) { t.Rows = append(t.Rows, cells) }

// Markdown returns the report's targets and tables, padded so that they also read well in a terminal.
func (r *Report) Markdown() string {
	var parts []string
	if len(r.Targets) > 0 {
		targets := Table{Header: []string{"Target", "Goal", "Measured", "Result"}}
		for _, t := range r.Targets {
			result := "**missed**"
			if t.Met {
				result = "met"
			}
			targets.Add(t.Name, t.Goal, t.Measured, result)
		}
		parts = append(parts, targets.markdown())
	}
	for _, t := range r.Tables {
		parts = append(parts, t.markdown())
	}
	return strings.Join(parts, "\n")
}

func (t *Table) markdown() string {
	widths := make([]int, len(t.Header))
	for _, row := range append([][]string{t.Header}, t.Rows...) {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	rule := make([]string, len(widths))
	for i, w := range widths {
		rule[i] = strings.Repeat("-", max(1, w))
	}
	var b strings.Builder
	if t.Caption != "" {
		b.WriteString(t.Caption + "\n\n")
	}
	for _, row := range append([][]string{t.Header, rule}, t.Rows...) {
		for i, cell := range row {
			fmt.Fprintf(&b, "| %-*s ", widths[i], cell)
		}
		b.WriteString("|\n")
	}
	return b.String()
}
