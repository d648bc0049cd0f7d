//go:build linux

package faults

import (
	"io"
	"net/http"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// padded returns a request that is large, so that few fill the socket buffers.
func padded(target string) string { return kit.Get(target, "Padding: "+filler(4*kib)) }

func TestClientThatNeverReadsIsNotReadFrom(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		const size = 8 * kib
		s := start(t, tr, &fasthttp.Server{})
		c := s.Dial()
		sent := flood(c, padded(sized("/bytes", size)))
		if handled := int(s.calls.Load()); handled*size > kit.BeyondKernel {
			t.Errorf("%d replies were made for a client that has read none", handled)
		}
		probe(s.Endpoint)
		for range sent {
			c.WantBody(filler(size))
		}
	})
}

func TestClientThatNeverReadsIsClosedByTheWriteTimeout(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		targets := []string{sized("/bytes", 8*kib), sized("/bytes", kit.BeyondKernel), sized("/stream", kit.BeyondKernel)}
		for _, target := range targets {
			kit.Check(t, s.Reconfigure(engine.WithWriteTimeout(0)))
			c := s.Dial().Send(kit.Get("/say")).WantBody("") // so that no handshake has to hurry
			kit.Check(t, s.Reconfigure(engine.WithWriteTimeout(100*time.Millisecond)))
			closed := s.Metric(kit.ClosedFor("write_timeout"))
			c.KeepSending(kit.Get(target), 0)
			s.AwaitMetric(kit.ClosedFor("write_timeout"), closed+1)
		}
		s.awaitEmpty()
	})
}

func TestInputBehindASlowHandlerWaitsInTheKernel(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithCancelOnDisconnect())
		c := s.Dial().Send(kit.Get("/hold?slow"))
		s.AwaitMetric(kit.Running, 1)
		sent := flood(c, padded("/say?behind"))
		if n := s.calls.Load(); n != 1 || sent*len(padded("/")) > kit.BeyondKernel {
			t.Errorf("%d requests were taken and %d handled behind a running handler", sent, n-1)
		}
		s.release()
		c.WantBody("slow")
		for range sent {
			c.WantBody("behind")
		}
	})
}

func TestBodyThatTheHandlerHasNotReadWaitsInTheKernel(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true})
		c := s.Dial().Send(kit.Declare("/hold/count", 1<<30))
		if sent := flood(c, filler(16*kib)); sent*16*kib > kit.BeyondKernel {
			t.Errorf("the server took %d KiB that its handler had not asked for", sent*16)
		}
		_ = c.TCP.CloseWrite()
		s.release()
		c.Want(http.StatusBadRequest)
	})
}

func TestEndlessPipelineDoesNotStarveOthers(t *testing.T) {
	kit.Across(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		busy := s.Dial()
		busy.KeepSending(strings.Repeat(kit.Get("/say"), 100), 0)
		reading := kit.Background(func() { _, _ = io.Copy(io.Discard, busy.TCP) })
		kit.Eventually(t, "the pipeline is being served", func() bool { return s.calls.Load() > 100 })
		for range 2 * runtime.GOMAXPROCS(0) { // some of these share its loop
			probe(s.Endpoint)
		}
		busy.Reset()
		<-reading
	})
}
