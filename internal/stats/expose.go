package stats

import (
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/VictoriaMetrics/metrics"
)

// Shards is all of a server's counters.
type Shards []Shard

// Running returns the number of handlers that are running.
func (shards Shards) Running() int64 {
	return sum(shards, func(s *Shard) int64 { return s.Running.Load() })
}

// Gauges reads the values that are kept outside the shards.
type Gauges struct {
	Open, Idle, RequestLimit, ConnectionLimit, Buffered func() int64
}

// Label returns name="value", escaped for the Prometheus text format.
func Label(name, value string) string {
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)
	return name + `="` + escape.Replace(strings.ToValidUTF8(value, "\uFFFD")) + `"`
}

// Expose returns a set whose metrics read the shards whenever it is written.
func (shards Shards) Expose(server string, g Gauges) *metrics.Set {
	set, label := metrics.NewSet(), Label("server_name", server)
	for name, read := range map[string]func() int64{
		"http_concurrent_requests": shards.Running,
		"http_open_connections":    g.Open,
		"http_idle_connections":    g.Idle,
		"http_request_limit":       g.RequestLimit,
		"http_connection_limit":    g.ConnectionLimit,
		"http_buffered_bytes":      g.Buffered,
		"http2_open_connections": func() int64 {
			return sum(shards, func(s *Shard) int64 { return s.HTTP2.Load() })
		},
	} {
		set.NewGauge(name+"{"+label+"}", func() float64 { return float64(read()) })
	}
	set.RegisterMetricsWriter(func(w io.Writer) { writer{w, shards, label}.all() })
	return set
}

func sum[N int64 | uint64](shards Shards, read func(*Shard) N) (total N) {
	for i := range shards {
		total += read(&shards[i])
	}
	return total
}

type writer struct {
	out    io.Writer
	shards Shards
	label  string
}

func (w writer) all() {
	one := []string{""}
	w.counter("http_connections_accepted_total", "", one, func(s *Shard, _ int) uint64 { return s.Accepted.Load() })
	w.counter("http_accept_pauses_total", "", one, func(s *Shard, _ int) uint64 { return s.Pauses.Load() })
	w.counter("http_handler_panics_total", "", one, func(s *Shard, _ int) uint64 { return s.Panics.Load() })
	w.counter("http2_streams_total", "", one, func(s *Shard, _ int) uint64 { return s.Streams.Load() })
	w.counter("http_connections_closed_total", "reason", reasonNames[1:],
		func(s *Shard, i int) uint64 { return s.Closed[i+1].Load() })
	w.counter("http_requests_refused_total", "reason", refusalNames[:],
		func(s *Shard, i int) uint64 { return s.Refused[i].Load() })
	w.counter("http_responses_total", "class", []string{"1xx", "2xx", "3xx", "4xx", "5xx"},
		func(s *Shard, i int) uint64 { return s.replies[i].Load() })
	var codes []string
	for _, code := range errorCodes {
		codes = append(codes, strconv.Itoa(code))
	}
	w.counter("http_protocol_errors_total", "code", codes, func(s *Shard, i int) uint64 { return s.errors[i].Load() })
	w.histogram("http_handler_duration_seconds", func(s *Shard) *histogram { return &s.handler })
	w.histogram("http_queue_delay_seconds", func(s *Shard) *histogram { return &s.delay })
}

// counter writes one series for each value of the label key, if there is a key.
func (w writer) counter(name, key string, values []string, read func(*Shard, int) uint64) {
	metrics.WriteMetadataIfNeeded(w.out, name, "counter")
	for i, value := range values {
		labels := w.label
		if key != "" {
			labels += "," + Label(key, value)
		}
		fmt.Fprintf(w.out, "%s{%s} %d\n", name, labels, sum(w.shards, func(s *Shard) uint64 { return read(s, i) }))
	}
}

func (w writer) histogram(name string, of func(*Shard) *histogram) {
	metrics.WriteMetadataIfNeeded(w.out, name, "histogram")
	var count uint64
	for i := range len(bounds) + 1 {
		le := "+Inf"
		if i < len(bounds) {
			le = strconv.FormatFloat(bounds[i].Seconds(), 'f', -1, 64)
		}
		count += sum(w.shards, func(s *Shard) uint64 { return of(s).buckets[i].Load() })
		fmt.Fprintf(w.out, "%s_bucket{%s,le=%q} %d\n", name, w.label, le, count)
	}
	micros := sum(w.shards, func(s *Shard) uint64 { return of(s).sum.Load() })
	fmt.Fprintf(w.out, "%s_sum{%s} %g\n", name, w.label, float64(micros)/1e6)
	fmt.Fprintf(w.out, "%s_count{%s} %d\n", name, w.label, count)
}
