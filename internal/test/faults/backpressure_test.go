//go:build linux

package faults

import (
	"io"
	"net"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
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

func TestHTTP2ClientThatNeverReadsGetsBoundedWork(t *testing.T) {
	kit.Across(t, kit.HTTP2, func(t *testing.T, tr kit.Transport) {
		const size, streams = 32 * kib, 100 // the default limit
		s := start(t, tr, &fasthttp.Server{})
		c := s.DialRaw(nil).Send(preface(ampleCredit))
		for id := 1; id < 20*streams && c.TrySend(getFrame(id, sized("/bytes", size))) == nil; id += 2 {
			time.Sleep(100 * time.Microsecond) // so that streams which can finish do
		}
		s.AwaitAtLeast(kit.Streams, 1)
		probe(s.Endpoint)
		if handled := int(s.calls.Load()); handled*size > 2*kit.BeyondKernel+streams*size {
			t.Errorf("%d replies were made for a client that has read none", handled)
		}
	})
}

func TestClientThatNeverReadsIsClosedByTheWriteTimeout(t *testing.T) {
	kit.Across(t, slices.Concat(kit.Transports, kit.Deaf), func(t *testing.T, tr kit.Transport) {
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

func TestStreamWithoutCreditIsResetByTheWriteTimeout(t *testing.T) {
	kit.Apart(t, kit.HTTP2, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		c := dialFrames(s.Endpoint, 10)
		wantStream(t, c.Get("/say?before"), "200 before")
		kit.Check(t, s.Reconfigure(engine.WithWriteTimeout(time.Second))) // which is also the limit on writing the heads
		var streams []*h2client.Stream
		for _, target := range []string{sized("/bytes", 11), sized("/bytes", mib), sized("/stream", mib)} {
			streams = append(streams, c.Get(target))
		}
		for _, stream := range streams {
			wantStream(t, stream, "reset CANCEL")
		}
		s.AwaitMetric(kit.Buffered, 0)
		wantStream(t, c.Get("/say?after"), "200 after")
	})
}

// A slowReader takes about a second to read a megabyte.
type slowReader struct {
	net.Conn
	owed time.Duration // short sleeps would each take far longer on a busy machine
}

func readSlowly(nc net.Conn) net.Conn { return &slowReader{Conn: nc} }

func (r *slowReader) Read(p []byte) (int, error) {
	n, err := r.Conn.Read(p[:min(len(p), 64*kib)])
	if r.owed += time.Duration(n) * time.Microsecond; r.owed > 50*time.Millisecond {
		time.Sleep(r.owed)
		r.owed = 0
	}
	return n, err
}

// meanwhile runs a test for a reply from memory and for a streamed one, both at once.
func meanwhile(t *testing.T, test func(t *testing.T, path string)) {
	var tests sync.WaitGroup
	for _, path := range []string{"/bytes", "/stream"} {
		tests.Go(func() { t.Run(path[1:], func(t *testing.T) { test(t, path) }) })
	}
	tests.Wait()
}

func TestReplyThatKeepsMovingOutlastsTheWriteTimeout(t *testing.T) {
	kit.Apart(t, kit.Distinct, func(t *testing.T, tr kit.Transport) {
		const size = 3 * mib
		meanwhile(t, func(t *testing.T, path string) {
			s := start(t, tr, &fasthttp.Server{}, engine.WithWriteTimeout(1500*time.Millisecond))
			s.DialThrough(readSlowly).Send(kit.Get(sized(path, size))).WantBody(filler(size))
		})
	})
}

func TestStreamThatKeepsGettingCreditOutlastsTheWriteTimeout(t *testing.T) {
	kit.Apart(t, kit.HTTP2, func(t *testing.T, tr kit.Transport) {
		const steps, step = 25, 2 * kib
		meanwhile(t, func(t *testing.T, path string) {
			s := start(t, tr, &fasthttp.Server{}, engine.WithWriteTimeout(1500*time.Millisecond))
			stream := dialFrames(s.Endpoint, 0).Get(sized(path, steps*step))
			for range steps {
				time.Sleep(100 * time.Millisecond)
				stream.Grant(step)
			}
			wantStream(t, stream, "200 "+filler(steps*step))
		})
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

func TestResetStreamsCountTowardTheLimitWhileTheirHandlersRun(t *testing.T) {
	kit.Across(t, kit.HTTP2, func(t *testing.T, tr kit.Transport) {
		const limit = 10
		s := start(t, tr, &fasthttp.Server{}, engine.WithMaxConcurrentStreams(limit))
		c := dialFrames(s.Endpoint, kib)
		for i := range limit {
			stream := c.Get("/hold")
			s.AwaitMetric(kit.Running, i+1)
			stream.Reset(http2.ErrCodeCancel)
		}
		late := c.Get("/say?late")
		kit.Check(t, c.Ping())
		if probe(s.Endpoint); s.calls.Load() != limit+1 {
			t.Error("a handler ran beyond the limit on streams")
		}
		s.release()
		wantStream(t, late, "200 late")
	})
}

func TestBodyThatTheHandlerHasNotReadWaitsOutside(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true})
		c := s.Dial().Send(kit.Declare("/hold/count", 1<<30) + filler(16*kib))
		s.AwaitMetric(kit.Running, 1)
		if sent := flood(c, filler(16*kib)); sent*16*kib > kit.BeyondKernel {
			t.Errorf("the server took %d KiB that its handler had not asked for", sent*16)
		}
		_ = c.TCP.CloseWrite()
		s.release()
		c.Want(http.StatusBadRequest)
	})
}

func TestEndlessPipelineDoesNotStarveOthers(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		busy := s.Dial()
		busy.KeepSending(strings.Repeat(kit.Get("/say"), 100), 0)
		reading := kit.Background(func() { _, _ = io.Copy(io.Discard, busy) })
		kit.Eventually(t, "the pipeline is being served", func() bool { return s.calls.Load() > 100 })
		for range 2 * runtime.GOMAXPROCS(0) { // some of these share its loop
			probe(s.Endpoint)
		}
		busy.Reset()
		<-reading
	})
}
