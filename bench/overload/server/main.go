// Command server is the service that the overload experiment loads: the demo
// routes, the health probes and /dependency, on the engine.
package main

import (
	"flag"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/bench/internal/serve"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/demo"
	"github.com/fastserve/fastserve/lifecycle"
)

// pool stands for a database's connection pool.
var pool = make(chan struct{}, 8)

func handle(ctx *fasthttp.RequestCtx) {
	if string(ctx.Path()) != "/dependency" {
		demo.Handler(ctx)
		return
	}
	pool <- struct{}{}
	time.Sleep(20 * time.Millisecond)
	<-pool
}

func main() {
	var config admission.Config
	flag.IntVar(&config.MaxRequests, "max-requests", 0, "the fixed limit")
	flag.DurationVar(&config.TargetLatency, "target-latency", 0, "the target latency")
	serve.Main(func(f serve.Flags) error {
		gate, err := admission.New(config)
		if err != nil {
			return err
		}
		var readiness lifecycle.Readiness
		server, err := engine.New(&fasthttp.Server{Handler: readiness.Middleware(handle)}, engine.WithAdmission(gate))
		if err != nil {
			return err
		}
		return server.ListenAndServe(f.Listen)
	})
}
