// Command nbio serves the benchmark's routes with nbio's event-driven HTTP server.
package main

import (
	"net/http"

	"github.com/lesismal/nbio/nbhttp"

	"github.com/fastserve/fastserve/bench/internal/serve"
	"github.com/fastserve/fastserve/bench/internal/stdroutes"
)

func main() {
	serve.Main(func(f serve.Flags) error {
		engine := nbhttp.NewEngine(nbhttp.Config{
			Network:           "tcp",
			Addrs:             []string{f.Listen},
			Handler:           http.HandlerFunc(stdroutes.Handler),
			MaxLoad:           1 << 20,
			SupportServerOnly: true,
		})
		if err := engine.Start(); err != nil {
			return err
		}
		select {}
	})
}
