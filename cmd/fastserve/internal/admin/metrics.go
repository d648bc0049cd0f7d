package admin

import (
	"bytes"
	"io"
	"slices"
	"strings"

	"github.com/VictoriaMetrics/metrics"
)

// writeMetrics writes the servers' metrics and the process's. Prometheus's
// format wants each family in one piece with its HELP and TYPE said once, but
// every server has the same families, so the sets cannot simply be joined.
func writeMetrics(w io.Writer, sets []*metrics.Set) {
	var all bytes.Buffer
	for _, set := range sets {
		set.WritePrometheus(&all)
	}
	metrics.WriteProcessMetrics(&all)
	metrics.WriteFDMetrics(&all)

	var order []string
	families := map[string][]string{}
	for line := range strings.Lines(all.String()) {
		name := familyOf(line, families)
		lines, known := families[name]
		if !known {
			order = append(order, name)
		}
		if line[0] != '#' || !slices.Contains(lines, line) {
			families[name] = append(lines, line)
		}
	}
	for _, name := range order {
		_, _ = io.WriteString(w, strings.Join(families[name], "")) // w is a buffer
	}
}

// familyOf names the family of a sample, or of a HELP or TYPE line. A
// histogram's samples belong to the family that its TYPE line has opened.
func familyOf(line string, opened map[string][]string) string {
	name := strings.TrimPrefix(strings.TrimPrefix(line, "# HELP "), "# TYPE ")
	if end := strings.IndexAny(name, "{ \n"); end >= 0 {
		name = name[:end]
	}
	for _, suffix := range []string{"_bucket", "_sum", "_count"} {
		if base, cut := strings.CutSuffix(name, suffix); cut && opened[base] != nil {
			return base
		}
	}
	return name
}
