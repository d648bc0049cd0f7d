// Command server is the service that the overload experiment loads: the demo
// routes, the health probes and some dependencies, on the engine.
package main

import (
	"flag"

	"github.com/failsafe-go/failsafe-go/adaptivelimiter"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/bench/internal/serve"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/lifecycle"
)

func main() {
	var config admission.Config
	flag.IntVar(&config.MaxRequests, "max-requests", 0, "the fixed limit")
	flag.DurationVar(&config.TargetLatency, "target-latency", 0, "the target latency")
	critical := flag.String("critical-paths", "", "the one path that is refused last")
	failsafe := flag.Bool("failsafe", false, "use failsafe-go's adaptive limiter, with its defaults")
	hangAfter := flag.Duration("hang-after", 0, "when work=hang stops answering")
	serve.Main(func(f serve.Flags) error {
		if *critical != "" {
			config.Priority = func(ctx *fasthttp.RequestCtx) admission.Priority {
				if string(ctx.Path()) == *critical {
					return admission.Critical
				}
				return admission.Normal
			}
		}
		gate, err := admission.New(config)
		if err != nil {
			return err
		}
		handler := newService(*hangAfter).handle
		if *failsafe {
			handler = limited(handler)
		}
		var readiness lifecycle.Readiness
		server, err := engine.New(&fasthttp.Server{Handler: readiness.Middleware(handler)},
			engine.WithAdmission(gate), engine.WithHTTP2(), engine.WithH2C())
		if err != nil {
			return err
		}
		return server.ListenAndServe(f.Listen)
	})
}

func limited(next fasthttp.RequestHandler) fasthttp.RequestHandler {
	limiter := adaptivelimiter.NewWithDefaults[struct{}]()
	return func(ctx *fasthttp.RequestCtx) {
		permit, ok := limiter.TryAcquirePermit()
		if !ok {
			ctx.SetStatusCode(fasthttp.StatusServiceUnavailable)
			return
		}
		defer permit.Record()
		next(ctx)
	}
}
