// Command fastserve runs the benchmark's handler on the engine, with its defaults unless a flag says otherwise.
package main

import (
	"flag"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/bench/internal/routes"
	"github.com/fastserve/fastserve/bench/internal/serve"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/lifecycle"
)

func main() {
	var gate admission.Config
	flag.IntVar(&gate.MaxRequests, "max-requests", 0, "the gate's limit")
	flag.DurationVar(&gate.TargetLatency, "target-latency", 0, "the gate's latency target")
	ceiling := flag.Int("max-connections", 0, "the connection ceiling")
	bare := flag.Bool("bare", false, "turn the lifecycle advisor and request metrics off")
	stream := flag.Bool("stream", false, "stream request bodies")
	maxBody := flag.Int("max-body", 0, "the largest request body, in bytes")

	serve.Main(func(f serve.Flags) error {
		opts := []engine.Option{engine.WithMaxConnections(*ceiling)}
		if gate.MaxRequests > 0 || gate.TargetLatency > 0 {
			g, err := admission.New(gate)
			if err != nil {
				return err
			}
			opts = append(opts, engine.WithAdmission(g))
		}
		if *bare {
			opts = append(opts, engine.WithLifecycle(lifecycle.Policy{}), engine.WithRequestMetrics(false))
		}
		if f.HTTP2 {
			opts = append(opts, engine.WithHTTP2(), engine.WithH2C())
		}
		s := routes.Server(f.Backend)
		s.StreamRequestBody, s.MaxRequestBodySize = *stream, *maxBody
		srv, err := engine.New(s, opts...)
		if err != nil {
			return err
		}
		if f.Cert != "" {
			return srv.ListenAndServeTLS(f.Listen, f.Cert, f.Key)
		}
		return srv.ListenAndServe(f.Listen)
	})
}
