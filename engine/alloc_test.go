//go:build linux && !race

package engine_test

import (
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
)

// The race detector makes sync.Pool drop items, so this test runs only without it.
func TestAKeepAliveRequestAllocatesNothing(t *testing.T) {
	gate := newGate(t, admission.Config{MaxRequests: 100, TargetLatency: time.Minute})
	s := polled.serve(t, func(ctx *fasthttp.RequestCtx) {
		if ctx.RemoteIP().IsLoopback() {
			echo(ctx)
		}
	}, engine.WithAdmission(gate), engine.WithMaxConnections(10), engine.WithCancelOnDisconnect())
	c := s.dial()
	reply := make([]byte, 4096)
	for name, text := range map[string]string{
		"GET":     get("/end", "Accept: */*"),
		"POST":    post("/", 3) + "end",
		"chunked": postChunked("/") + "3\r\nend\r\n0\r\n\r\n",
	} {
		request := []byte(text)
		if n := testing.AllocsPerRun(2000, func() {
			_, err := c.Write(request)
			must(t, err)
			n, err := c.Read(reply)
			if err != nil || string(reply[n-4:n]) != "/end" {
				t.Fatalf("got %q, %v", reply[:n], err)
			}
		}); n != 0 {
			t.Errorf("%s: %v allocations a request", name, n)
		}
	}
}
