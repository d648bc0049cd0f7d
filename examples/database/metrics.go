package main

import (
	"database/sql"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
)

// metricsPage serves the metrics of the service, its database pool and the process, for Prometheus.
func metricsPage(service *engine.Server, db *sql.DB) fasthttp.RequestHandler {
	return func(ctx *fasthttp.RequestCtx) {
		if string(ctx.Path()) != "/metrics" {
			ctx.NotFound()
			return
		}
		service.Metrics().WritePrometheus(ctx)
		pool := db.Stats()
		metrics.WriteGaugeUint64(ctx, "db_connections_in_use", uint64(pool.InUse))
		metrics.WriteCounterFloat64(ctx, "db_wait_seconds_total", pool.WaitDuration.Seconds())
		metrics.WriteProcessMetrics(ctx)
	}
}
