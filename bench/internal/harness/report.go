package harness

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/fastserve/fastserve/bench/internal/chart"
)

// Report is what a section found.
type Report struct {
	Headline []Table       `json:"headline,omitempty"` // a few rows that sum up the tables, for docs/performance.md
	Tables   []Table       `json:"tables,omitempty"`
	Samples  []Sample      `json:"samples,omitempty"`
	Figure   *chart.Figure `json:"-"`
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

// Add adds a row.
func (t *Table) Add(cells ...string) { t.Rows = append(t.Rows, cells) }

// Markdown returns the tables that have rows, padded so that they also read well in a terminal.
func Markdown(tables []Table) string {
	var parts []string
	for _, t := range tables {
		if len(t.Rows) == 0 {
			continue
		}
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
