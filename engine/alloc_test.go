//go:build linux && !race

package engine_test

import (
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// The race detector makes sync.Pool drop items, so this test runs only without it.
func TestAKeepAliveRequestAllocatesNothing(t *testing.T) {
	gate := kit.NewGate(t, admission.Config{MaxRequests: 100, TargetLatency: time.Minute})
	s := kit.Polled.Handle(t, func(ctx *fasthttp.RequestCtx) {
		if ctx.RemoteIP().IsLoopback() {
			echo(ctx)
		}
	}, engine.WithAdmission(gate), engine.WithMaxConnections(10), engine.WithCancelOnDisconnect())
	c := s.Dial()
	reply := make([]byte, 4096)
	for name, text := range map[string]string{
		"GET":     kit.Get("/end", "Accept: */*"),
		"POST":    kit.Declare("/", 3) + "end",
		"chunked": kit.DeclareChunks("/") + "3\r\nend\r\n0\r\n\r\n",
	} {
		request := []byte(text)
		if n := testing.AllocsPerRun(2000, func() {
			_, err := c.Write(request)
			kit.Check(t, err)
			n, err := c.Read(reply)
			if err != nil || string(reply[n-4:n]) != "/end" {
				t.Fatalf("got %q, %v", reply[:n], err)
			}
		}); n != 0 {
			t.Errorf("%s: %v allocations a request", name, n)
		}
	}
}
