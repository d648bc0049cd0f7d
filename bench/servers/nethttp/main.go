// Command nethttp serves the benchmark's routes with net/http.
package main

import (
	"net/http"

	"github.com/fastserve/fastserve/bench/internal/serve"
	"github.com/fastserve/fastserve/bench/internal/stdroutes"
)

func main() {
	serve.Main(func(f serve.Flags) error {
		s := &http.Server{Addr: f.Listen, Handler: http.HandlerFunc(stdroutes.Handler), Protocols: new(http.Protocols)}
		s.Protocols.SetHTTP1(true)
		s.Protocols.SetHTTP2(f.HTTP2)
		s.Protocols.SetUnencryptedHTTP2(f.HTTP2)
		if f.Cert != "" {
			return s.ListenAndServeTLS(f.Cert, f.Key)
		}
		return s.ListenAndServe()
	})
}
