package admin

import (
	"bytes"
	"io"
	"slices"
	"strings"

	"github.com/VictoriaMetrics/metrics"
)

// proxyHelp describes the families that are kept by the metrics library, which has no place for that.
var proxyHelp = map[string]string{
	"upstream_active_connections":       "Backend connections carrying a request.",
	"upstream_idle_connections":         "Backend connections kept for reuse.",
	"upstream_open_streams":             "Event streams and upgraded connections to a backend.",
	"upstream_backend_up":               "0 while a backend is unreachable, keeps failing or fails its health check, and otherwise 1.",
	"upstream_backend_failures_total":   "Attempts at a request that a backend failed, or answered with a server error.",
	"upstream_spool_bytes":              "Disk space in use for the bodies of slow clients.",
	"upstream_spool_shortages_total":    "Bodies that were paced because the disk or max_spool_bytes had no room.",
	"upstream_queued_requests":          "Requests waiting for a backend connection.",
	"upstream_queue_wait_seconds":       "Time spent waiting for a backend connection.",
	"upstream_requests_total":           "Requests given a backend connection.",
	"upstream_retries_total":            "Second attempts at a request.",
	"upstream_requests_refused_total":   "Overload replies from the proxy, by reason.",
	"upstream_requests_failed_total":    "Requests that a backend failed, by reason.",
	"upstream_connections_opened_total": "Backend connections made.",
	"upstream_connect_failures_total":   "Attempts to connect to a backend that failed.",
	"upstream_connections_closed_total": "Backend connections closed, by reason.",
}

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
		if help, ok := proxyHelp[name]; ok && line == "# HELP "+name+"\n" {
			line = "# HELP " + name + " " + help + "\n"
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
