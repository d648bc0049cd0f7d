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

// Refusals counts overload replies, by [Refusal].
type Refusals [refusals]uint64

// Refused returns the overload replies so far.
func (shards Shards) Refused() (total Refusals) {
	for why := range total {
		total[why] = sum(shards, func(s *Shard) uint64 { return s.Refused[why].Load() })
	}
	return total
}

// Gauges reads the values that are kept outside the shards.
type Gauges struct {
	Open, Idle, RequestLimit, ConnectionLimit, Buffered func() int64

	LimitedRoutes func() []Route
}

// A Route is one that the gate is limiting.
type Route struct {
	Route           string
	Limit, InFlight int
}

// Label returns name="value", escaped for the Prometheus text format.
func Label(name, value string) string {
	escape := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)
	return name + `="` + escape.Replace(strings.ToValidUTF8(value, "\uFFFD")) + `"`
}

// Expose returns a set whose metrics read the shards whenever it is written.
func (shards Shards) Expose(server string, g Gauges) *metrics.Set {
	set, label := metrics.NewSet(), Label("server_name", server)
	gauges := shards.gauges(g)
	for i, each := range gauges {
		gauges[i].due = list(set, each.name+"{"+label+"}", func() float64 { return float64(each.read()) })
	}
	set.RegisterMetricsWriter(func(out io.Writer) {
		w := writer{out, shards, label, metadataIsOn() && scrapes.opens(out, set)}
		w.gauges(gauges)
		w.routes(g.LimitedRoutes())
		w.counters()
		w.histogram("http_handler_duration_seconds", "Time in the handler.", func(s *Shard) *histogram { return &s.handler })
		w.histogram("http_queue_delay_seconds", "Time from a request's arrival until work on it began.", func(s *Shard) *histogram { return &s.delay })
	})
	return set
}

// A gauge is a series that a program can also look up in the set.
type gauge struct {
	name, help string
	read       func() int64
	due        func() bool // see list
}

func (shards Shards) gauges(g Gauges) []gauge {
	http2 := func() int64 { return sum(shards, func(s *Shard) int64 { return s.HTTP2.Load() }) }
	return []gauge{
		{name: "http_concurrent_requests", help: "Handlers running.", read: shards.Running},
		{name: "http_open_connections", help: "Connections open, hijacked and closing ones included.", read: g.Open},
		{name: "http_idle_connections", help: "Connections waiting for a request.", read: g.Idle},
		{name: "http_request_limit", help: "The gate's limit on requests in flight, or 0 for none.", read: g.RequestLimit},
		{name: "http_connection_limit", help: "The limit on open connections, or 0 for none.", read: g.ConnectionLimit},
		{name: "http_buffered_bytes", help: "Bytes counted against the memory budget.", read: g.Buffered},
		{name: "http2_open_connections", help: "Open connections that speak HTTP/2.", read: http2},
	}
}

func sum[N int64 | uint64](shards Shards, read func(*Shard) N) (total N) {
	for i := range shards {
		total += read(&shards[i])
	}
	return total
}

type writer struct {
	out      io.Writer
	shards   Shards
	label    string
	metadata bool
}

func (w writer) gauges(gauges []gauge) {
	for _, g := range gauges {
		if g.due() {
			w.describe(g.name, g.help, "gauge")
			fmt.Fprintf(w.out, "%s{%s} %d\n", g.name, w.label, g.read())
		}
	}
}

// routes describes its families even with no series, since only a page's first set may.
func (w writer) routes(routes []Route) {
	family := func(name, help string, read func(Route) int) {
		w.describe(name, help, "gauge")
		for _, r := range routes {
			fmt.Fprintf(w.out, "%s{%s,%s} %d\n", name, w.label, Label("route", r.Route), read(r))
		}
	}
	family("http_route_limit", "The limit on a route's requests in flight, while it has one.", func(r Route) int { return r.Limit })
	family("http_route_concurrent_requests", "A route's requests in flight, while it has a limit.", func(r Route) int { return r.InFlight })
}

func (w writer) counters() {
	one := []string{""}
	w.counter("http_connections_accepted_total", "Connections accepted.", "", one,
		func(s *Shard, _ int) uint64 { return s.Accepted.Load() })
	w.counter("http_accept_pauses_total", "New connections that had to wait for room.", "", one,
		func(s *Shard, _ int) uint64 { return s.Pauses.Load() })
	w.counter("http_handler_panics_total", "Panics in handlers and hooks.", "", one,
		func(s *Shard, _ int) uint64 { return s.Panics.Load() })
	w.counter("http2_streams_total", "HTTP/2 requests.", "", one,
		func(s *Shard, _ int) uint64 { return s.Streams.Load() })
	w.counter("http_connections_closed_total", "Connections closed, by reason.", "reason", reasonNames[1:],
		func(s *Shard, i int) uint64 { return s.Closed[i+1].Load() })
	w.counter("http_requests_refused_total", "Overload replies, by reason.", "reason", refusalNames[:],
		func(s *Shard, i int) uint64 { return s.Refused[i].Load() })
	w.counter("http_responses_total", "Replies, by class of status.", "class", []string{"1xx", "2xx", "3xx", "4xx", "5xx"},
		func(s *Shard, i int) uint64 { return s.replies[i].Load() })
	var codes []string
	for _, code := range errorCodes {
		codes = append(codes, strconv.Itoa(code))
	}
	w.counter("http_protocol_errors_total", "Unacceptable requests, by status.", "code", codes,
		func(s *Shard, i int) uint64 { return s.errors[i].Load() })
}

// describe stands in for the library's metadata, whose HELP lines are empty.
func (w writer) describe(name, help, kind string) {
	if w.metadata {
		fmt.Fprintf(w.out, "# HELP %s %s\n# TYPE %s %s\n", name, help, name, kind)
	}
}

// counter writes one series for each value of the label key, if there is a key.
func (w writer) counter(name, help, key string, values []string, read func(*Shard, int) uint64) {
	w.describe(name, help, "counter")
	for i, value := range values {
		labels := w.label
		if key != "" {
			labels += "," + Label(key, value)
		}
		fmt.Fprintf(w.out, "%s{%s} %d\n", name, labels, sum(w.shards, func(s *Shard) uint64 { return read(s, i) }))
	}
}

func (w writer) histogram(name, help string, of func(*Shard) *histogram) {
	w.describe(name, help, "histogram")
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
