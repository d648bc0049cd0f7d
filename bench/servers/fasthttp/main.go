// Command fasthttp runs the benchmark's handler on fasthttp's own server, in its fastest configuration.
package main

import (
	"flag"

	"github.com/fastserve/fastserve/bench/internal/routes"
	"github.com/fastserve/fastserve/bench/internal/serve"
)

func main() {
	stream := flag.Bool("stream", false, "stream request bodies")
	lean := flag.Bool("reduce-memory", false, "set ReduceMemoryUsage")
	buffer := flag.Int("buffer", 0, "size of each connection's read and write buffer")
	serve.Main(func(f serve.Flags) error {
		s := routes.Server(f.Backend)
		routes.Fastest(s)
		s.StreamRequestBody, s.ReduceMemoryUsage = *stream, *lean
		s.ReadBufferSize, s.WriteBufferSize = *buffer, *buffer
		if f.Cert != "" {
			return s.ListenAndServeTLS(f.Listen, f.Cert, f.Key)
		}
		return s.ListenAndServe(f.Listen)
	})
}
