package kit

import (
	"slices"
	"strconv"
	"strings"

	"github.com/fastserve/fastserve/engine"
)

// The series that tests read most. Where a series has a label besides server_name, it
// follows the name after a comma, as in `http_responses_total,class="2xx"`.
const (
	OpenConns  = "http_open_connections"
	IdleConns  = "http_idle_connections"
	HTTP2Conns = "http2_open_connections"
	Streams    = "http2_streams_total"
	Running    = "http_concurrent_requests"
	Buffered   = "http_buffered_bytes"
	Accepted   = "http_connections_accepted_total"
	Pauses     = "http_accept_pauses_total"
	Panics     = "http_handler_panics_total"
)

// ClosedFor names the series of connections that were closed for a reason.
func ClosedFor(reason string) string { return `http_connections_closed_total,reason="` + reason + `"` }

// RefusedFor names the series of requests that were refused for a reason.
func RefusedFor(reason string) string { return `http_requests_refused_total,reason="` + reason + `"` }

// ReadMetrics returns the series of a server that have whole values, less the buckets
// of histograms.
func ReadMetrics(s *engine.Server) map[string]int {
	var text strings.Builder
	s.Metrics().WritePrometheus(&text)
	values := map[string]int{}
	for line := range strings.Lines(text.String()) {
		if strings.Contains(line, "_bucket{") {
			continue
		}
		series, value, _ := strings.Cut(strings.Replace(line, `{server_name="default"`, "", 1), "} ")
		if n, err := strconv.Atoi(strings.TrimSpace(value)); err == nil {
			values[series] = n
		}
	}
	return values
}

// Metric returns the value of a series.
func (s *Server) Metric(series string) int {
	s.T.Helper()
	n, ok := ReadMetrics(s.Server)[series]
	if !ok {
		s.T.Fatalf("there is no series %s", series)
	}
	return n
}

// AwaitMetric waits until a series has the given value.
func (s *Server) AwaitMetric(series string, want int) {
	s.T.Helper()
	s.await(series, strconv.Itoa(want), func(n int) bool { return n == want })
}

// AwaitAtLeast waits until a series has reached the given value.
func (s *Server) AwaitAtLeast(series string, least int) {
	s.T.Helper()
	s.await(series, "at least "+strconv.Itoa(least), func(n int) bool { return n >= least })
}

func (s *Server) await(series, want string, good func(int) bool) {
	s.T.Helper()
	if !Holds(func() bool { return good(s.Metric(series)) }) {
		s.T.Fatalf("%s stays at %d, want %s\n%v\n%s", series, s.Metric(series), want, ReadMetrics(s.Server), s.Log)
	}
}

// AwaitEmpty waits until the server holds nothing for anyone.
func (s *Server) AwaitEmpty() {
	s.T.Helper()
	var values map[string]int
	if !Holds(func() bool {
		values = ReadMetrics(s.Server)
		return !slices.ContainsFunc([]string{OpenConns, IdleConns, HTTP2Conns, Running, Buffered}, func(gauge string) bool {
			n, ok := values[gauge]
			return n != 0 || !ok
		})
	}) {
		s.T.Fatalf("a gauge stays above 0\n%v\n%s", values, s.Log)
	}
	Eventually(s.T, "no connection counts toward Concurrency", func() bool { return s.GetCurrentConcurrency() == 0 })
}
