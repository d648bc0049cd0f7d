package upstream

import (
	"strings"

	"github.com/VictoriaMetrics/metrics"

	"github.com/fastserve/fastserve/internal/stats"
)

// closeReason says why a connection closed.
type closeReason uint8

const (
	closedIdle closeReason = iota
	closedLifetime
	closedSurplus
	closedByBackend
	closedUnusable
	closedTimeout
	closedCancelled
	closeReasons
)

var closeReasonNames = [closeReasons]string{
	closedIdle:      "idle",
	closedLifetime:  "lifetime",
	closedSurplus:   "surplus",
	closedByBackend: "backend",
	closedUnusable:  "not_reusable",
	closedTimeout:   "timeout",
	closedCancelled: "cancelled",
}

// registry is a group of series that share labels and leave their Set together.
type registry struct {
	set    *metrics.Set
	labels string
	series []string
}

func (r *registry) add(name string, labels ...string) string {
	series := name + "{" + strings.Join(append([]string{r.labels}, labels...), ",") + "}"
	r.series = append(r.series, series)
	return series
}

func (r *registry) counter(name string, labels ...string) *metrics.Counter {
	return r.set.NewCounter(r.add(name, labels...))
}

// gauge registers a value that is read under p.mu.
func (r *registry) gauge(name string, p *Pool, read func() int) {
	r.set.NewGauge(r.add(name), func() float64 {
		p.mu.Lock()
		defer p.unlock()
		return float64(read())
	})
}

func (r *registry) unregister() {
	for _, series := range r.series {
		r.set.UnregisterMetric(series)
	}
}

type poolMeters struct {
	registry
	refusedQueueFull, refusedQueueTimeout, refusedStreamLimit *metrics.Counter
	retries, failures, timeouts                               *metrics.Counter
	queueWait                                                 *metrics.PrometheusHistogram
}

func newPoolMeters(p *Pool, set *metrics.Set, serverName string) poolMeters {
	m := poolMeters{registry: registry{set: set, labels: stats.Label("server_name", serverName)}}
	m.gauge("upstream_queued_requests", p, p.queue.Len)
	m.refusedQueueFull = m.counter("upstream_requests_refused_total", stats.Label("reason", "queue_full"))
	m.refusedQueueTimeout = m.counter("upstream_requests_refused_total", stats.Label("reason", "queue_timeout"))
	m.refusedStreamLimit = m.counter("upstream_requests_refused_total", stats.Label("reason", "stream_limit"))
	m.retries = m.counter("upstream_retries_total")
	m.failures = m.counter("upstream_requests_failed_total", stats.Label("reason", "error"))
	m.timeouts = m.counter("upstream_requests_failed_total", stats.Label("reason", "timeout"))
	m.queueWait = set.NewPrometheusHistogram(m.add("upstream_queue_wait_seconds"))
	return m
}

// CountFailure records a request that a backend failed for good, retries and all.
func (p *Pool) CountFailure(timedOut bool) {
	if timedOut {
		p.meters.timeouts.Inc()
	} else {
		p.meters.failures.Inc()
	}
}

type backendMeters struct {
	registry
	requests, failures, opened, connectFailures *metrics.Counter
	closed                                      [closeReasons]*metrics.Counter
}

func newBackendMeters(p *Pool, b *backend) backendMeters {
	labels := p.meters.labels + "," + stats.Label("backend", b.name)
	m := backendMeters{registry: registry{set: p.meters.set, labels: labels}}
	m.gauge("upstream_active_connections", p, b.running.get)
	m.gauge("upstream_idle_connections", p, b.unused)
	m.gauge("upstream_open_streams", p, b.streams.get)
	m.gauge("upstream_backend_up", p, func() int {
		if b.health.Load().state() != Up {
			return 0
		}
		return 1
	})
	m.requests = m.counter("upstream_requests_total")
	m.failures = m.counter("upstream_backend_failures_total")
	m.opened = m.counter("upstream_connections_opened_total")
	m.connectFailures = m.counter("upstream_connect_failures_total")
	for reason, name := range closeReasonNames {
		m.closed[reason] = m.counter("upstream_connections_closed_total", stats.Label("reason", name))
	}
	return m
}
