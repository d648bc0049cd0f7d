package accesslog

import (
	"io"
	"log/slog"
	"testing"

	"github.com/valyala/fasthttp"
)

// BenchmarkLogFromEveryCore is for -cpu 32 -mutexprofile.
func BenchmarkLogFromEveryCore(b *testing.B) {
	q := NewQueue(io.Discard, slog.New(slog.DiscardHandler))
	defer q.Close()
	log := logTo(nil)
	log.Out = func() slog.Handler { return slog.NewJSONHandler(q, nil) }
	handle := log.Middleware(func(*fasthttp.RequestCtx) {})
	b.RunParallel(func(pb *testing.PB) {
		for ctx := request("agent"); pb.Next(); {
			handle(ctx)
		}
	})
}
