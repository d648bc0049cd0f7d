// Package admin answers the admin address: metrics, profiles and the
// status page. It changes nothing, and asks for no credentials. It is handed
// what it reports, and knows neither the engine nor the settings.
package admin

import (
	"bytes"
	"encoding/json"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/pprofhandler"
)

// Handler reports on the servers that have these metrics and this status.
func Handler(sets []*metrics.Set, status func() Status) fasthttp.RequestHandler {
	metrics.ExposeMetadata(true) // without TYPE lines, scrapers cannot tell a counter from a gauge
	page := newStatusPage()
	return func(ctx *fasthttp.RequestCtx) {
		switch path := ctx.Path(); {
		case string(path) == "/":
			page.serve(ctx)
		case string(path) == "/status.json":
			ctx.SetContentType("application/json")
			_ = json.NewEncoder(ctx).Encode(status()) // ctx is a buffer
		case string(path) == "/metrics":
			ctx.SetContentType("text/plain; version=0.0.4; charset=utf-8")
			writeMetrics(ctx, sets)
		case bytes.HasPrefix(path, []byte("/debug/pprof/")):
			pprofhandler.PprofHandler(ctx)
		default:
			ctx.Error("Not found. Try /, /metrics, /health/ready or /debug/pprof/.\n", fasthttp.StatusNotFound)
		}
	}
}
