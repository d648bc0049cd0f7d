// Command nethttp serves the benchmark's routes with net/http. With TLS it offers HTTP/2.
package main

import (
	"net/http"

	"github.com/fastserve/fastserve/bench/internal/serve"
	"github.com/fastserve/fastserve/bench/internal/stdroutes"
)

func main() {
	serve.Main(func(f serve.Flags) error {
		handler := http.HandlerFunc(stdroutes.Handler)
		if f.Cert != "" {
			return http.ListenAndServeTLS(f.Listen, f.Cert, f.Key, handler)
		}
		return http.ListenAndServe(f.Listen, handler)
	})
}
