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
)

// padded returns a request that is large, so that few fill the socket buffers.
func padded(target string) string { return get(target, "Padding: "+filler(4*kib)) }

func TestClientThatNeverReadsIsNotReadFrom(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		const size = 8 * kib
		s := start(t, tr, &fasthttp.Server{})
		c := s.dial()
		sent := c.flood(padded(sized("/bytes", size)))
		if handled := int(s.calls.Load()); handled*size > beyondKernel {
			t.Errorf("%d replies were made for a client that has read none", handled)
		}
		s.probe()
		for range sent {
			c.wantBody(filler(size))
		}
	})
}

func TestClientThatNeverReadsIsClosedByTheWriteTimeout(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{})
		targets := []string{sized("/bytes", 8*kib), sized("/bytes", beyondKernel), sized("/stream", beyondKernel)}
		for _, target := range targets {
			check(t, s.Reconfigure(engine.WithWriteTimeout(0)))
			c := s.dial().send(get("/say")).wantBody("") // so that no handshake has to hurry
			check(t, s.Reconfigure(engine.WithWriteTimeout(100*time.Millisecond)))
			closed := s.metric(closedFor("write_timeout"))
			c.keepSending(get(target), 0)
			s.awaitMetric(closedFor("write_timeout"), closed+1)
		}
		s.awaitEmpty()
	})
}

func TestInputBehindASlowHandlerWaitsInTheKernel(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithCancelOnDisconnect())
		c := s.dial().send(get("/hold?slow"))
		s.awaitMetric(running, 1)
		sent := c.flood(padded("/say?behind"))
		if n := s.calls.Load(); n != 1 || sent*len(padded("/")) > beyondKernel {
			t.Errorf("%d requests were taken and %d handled behind a running handler", sent, n-1)
		}
		s.release()
		c.wantBody("slow")
		for range sent {
			c.wantBody("behind")
		}
	})
}

func TestBodyThatTheHandlerHasNotReadWaitsInTheKernel(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true})
		c := s.dial().send(declare("/hold/count", 1<<30))
		if sent := c.flood(filler(16 * kib)); sent*16*kib > beyondKernel {
			t.Errorf("the server took %d KiB that its handler had not asked for", sent*16)
		}
		_ = c.tcp.CloseWrite()
		s.release()
		c.want(http.StatusBadRequest)
	})
}

func TestEndlessPipelineDoesNotStarveOthers(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{})
		busy := s.dial()
		busy.keepSending(strings.Repeat(get("/say"), 100), 0)
		reading := background(func() { _, _ = io.Copy(io.Discard, busy.tcp) })
		await(t, "the pipeline is being served", func() bool { return s.calls.Load() > 100 })
		for range 2 * runtime.GOMAXPROCS(0) { // some of these share its loop
			s.probe()
		}
		busy.reset()
		<-reading
	})
}
