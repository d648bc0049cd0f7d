// Command twosets prints the metrics of a process that has registered two servers' sets.
package main

import (
	"log"
	"os"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
)

func main() {
	metrics.ExposeMetadata(true)
	for _, name := range []string{"one", "other"} {
		srv, err := engine.New(&fasthttp.Server{Handler: func(*fasthttp.RequestCtx) {}}, engine.WithName(name))
		if err != nil {
			log.Fatal(err)
		}
		metrics.RegisterSet(srv.Metrics())
	}
	metrics.WritePrometheus(os.Stdout, false)
}
