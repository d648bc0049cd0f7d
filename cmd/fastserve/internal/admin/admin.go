// Package admin answers the admin address: metrics, health, profiles and the
// status page. It changes nothing, and asks for no credentials. It is handed
// what it reports, and knows neither the engine nor the settings.
package admin

import (
	"bytes"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/pprofhandler"

	"github.com/fastserve/fastserve/lifecycle"
)

// Handler reports on the servers that have these metrics and this readiness.
func Handler(sets []*metrics.Set, readiness *lifecycle.Readiness) fasthttp.RequestHandler {
	metrics.ExposeMetadata(true) // without TYPE lines, scrapers cannot tell a counter from a gauge
	page := newStatusPage()
	return readiness.Middleware(func(ctx *fasthttp.RequestCtx) {
		switch path := ctx.Path(); {
		case string(path) == "/":
			page.serve(ctx)
		case string(path) == "/metrics":
			ctx.SetContentType("text/plain; version=0.0.4; charset=utf-8")
			writeMetrics(ctx, sets)
		case bytes.HasPrefix(path, []byte("/debug/pprof/")):
			pprofhandler.PprofHandler(ctx)
		default:
			ctx.Error("Not found. Try /, /metrics, /health/ready or /debug/pprof/.\n", fasthttp.StatusNotFound)
		}
	})
}
