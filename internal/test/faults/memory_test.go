//go:build linux

package faults

import (
	"net/http"
	"runtime"
	"runtime/debug"
	"strconv"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// The tests in this file measure the whole process, clients included, so none is parallel.

// sessionAllowance is what a connection in the middle of a request may hold beyond
// its bytes, with its client's share.
const sessionAllowance = 24 * kib

func TestDeclaredBodiesThatNeverArriveCostLittleAndTimeOut(t *testing.T) {
	kit.InTurn(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
		const crowd = 200
		s := start(t, tr, &fasthttp.Server{}, engine.WithReadTimeout(0))
		before := liveHeap()
		clients := make([]*kit.Client, crowd)
		for i := range clients {
			clients[i] = s.Dial().Send(kit.Declare("/echo", 4*mib) + "ten bytes.")
		}
		s.AwaitMetric(kit.Accepted, crowd)
		s.AwaitMetric(kit.IdleConns, 0)
		probe(s.Endpoint)
		if each := (liveHeap() - before) / crowd; each > sessionAllowance {
			t.Errorf("each holds %d bytes", each)
		}

		kit.Check(t, s.Reconfigure(engine.WithReadTimeout(time.Millisecond)))
		for _, c := range clients {
			c.Send("!") // a request learns of a new timeout when it next has to wait
		}
		for _, c := range clients {
			c.WantLast(http.StatusRequestTimeout)
		}
	})
}

func TestStalledBodyDoesNotPinAnEarlierRequestsMemory(t *testing.T) {
	const rounds, size = 24, mib
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a collection would empty the pools
	s := start(t, kit.Polled, &fasthttp.Server{})
	upload, uploader := kit.Post("/", filler(size)), s.Dial()
	before := liveHeap()
	for i := range rounds {
		uploader.Send(upload).WantBody("")
		s.Dial().Send(kit.Declare("/", size) + "ten bytes.")
		s.AwaitMetric(kit.Accepted, i+2)
		s.AwaitMetric(kit.IdleConns, 1)
	}
	if held, counted := liveHeap()-before, s.Metric(kit.Buffered); held > 2*size || counted > size/2 {
		t.Errorf("%d requests of ten bytes hold %d KiB, and take %d KiB of the budget", rounds, held/kib, counted/kib)
	}
	runtime.KeepAlive(upload)
}

func TestBurstIsGivenBackWhileItsConnectionsStayOpen(t *testing.T) {
	kit.InTurn(t, []kit.Transport{kit.Polled, kit.Wrapped, kit.PolledTLS}, func(t *testing.T, tr kit.Transport) {
		const crowd, size = 32, 192 * kib
		s := start(t, tr, &fasthttp.Server{MaxIdleWorkerDuration: 50 * time.Millisecond})
		for range runtime.GOMAXPROCS(0) { // each loop's table takes memory for its first connection
			probe(s.Endpoint)
		}
		upload := kit.Post(sized("/hold/bytes", size), filler(size))
		heap, goroutines := liveHeap(), runtime.NumGoroutine()

		clients := make([]*kit.Client, crowd)
		for i := range clients {
			clients[i] = s.Dial().Send(upload)
		}
		s.AwaitMetric(kit.Running, crowd)
		s.release()
		for _, c := range clients {
			c.Want(http.StatusOK)
		}
		s.AwaitMetric(kit.IdleConns, crowd)
		wantLittleLeft(t, tr, crowd, heap, goroutines)
		runtime.KeepAlive(upload)
	})
}

func TestStreamsWhoseBodiesNeverArriveCostLittleAndTimeOut(t *testing.T) {
	kit.InTurn(t, kit.HTTP2[:2], func(t *testing.T, tr kit.Transport) {
		const clients, streams = 10, 50
		s := start(t, tr, &fasthttp.Server{}, engine.WithReadTimeout(0))
		before := liveHeap()
		var waiting []*h2client.Stream
		for range clients {
			c := dialFrames(s.Endpoint, kib)
			for range streams {
				stream := c.Post("/echo", "content-length", strconv.Itoa(4*mib))
				stream.Data([]byte("ten bytes."), nil, false)
				waiting = append(waiting, stream)
			}
		}
		s.AwaitMetric(kit.Streams, len(waiting))
		probe(s.Endpoint)
		if each := (liveHeap() - before) / len(waiting); each > sessionAllowance {
			t.Errorf("each holds %d bytes", each)
		}

		kit.Check(t, s.Reconfigure(engine.WithReadTimeout(time.Millisecond)))
		for _, stream := range waiting {
			stream.Data([]byte("!"), nil, false)
		}
		for _, stream := range waiting {
			wantStream(t, stream, "408 Request timeout")
		}
	})
}

func TestRepliesWithoutCreditHoldAboutTheBudgetAndNoGoroutine(t *testing.T) {
	const clients, streams, size, budget = 40, 100, 32_000, 8 * mib
	s := start(t, kit.HTTP2[0], &fasthttp.Server{MaxIdleWorkerDuration: 50 * time.Millisecond}, engine.WithMaxBufferedBytes(budget))
	probe(s.Endpoint)
	heap, goroutines := liveHeap(), runtime.NumGoroutine()
	for range clients {
		s.DialRaw(nil).Send(preface(0) + getFrames(streams, sized("/bytes", size))).AwaitBytes()
	}
	kit.Eventually(t, "the replies are made", func() bool { return s.calls.Load() >= budget/2/size })
	kit.Eventually(t, "only a few runners are left", func() bool { return runtime.NumGoroutine() < goroutines+clients/2 })
	if held := liveHeap() - heap; held > 3*budget {
		t.Errorf("they hold %d MiB, and take %d MiB of the budget", held/mib, s.Metric(kit.Buffered)/mib)
	}
}

func TestHTTP2BurstIsGivenBackWhileItsConnectionsStayOpen(t *testing.T) {
	kit.InTurn(t, kit.HTTP2[:3], func(t *testing.T, tr kit.Transport) {
		const crowd, size = 32, 60 * kib // which the first window allows
		s := start(t, tr, &fasthttp.Server{MaxIdleWorkerDuration: 50 * time.Millisecond})
		for range runtime.GOMAXPROCS(0) {
			probe(s.Endpoint)
		}
		upload := preface(ampleCredit) + postFrame(1, sized("/hold/bytes", size)) + dataFrames(1, filler(size)) + endFrame(1)
		heap, goroutines := liveHeap(), runtime.NumGoroutine()
		for range crowd {
			s.DialRaw(nil).Send(upload) // and the kernel takes the reply
		}
		s.AwaitMetric(kit.Running, crowd)
		s.release()
		s.AwaitMetric(kit.IdleConns, crowd)
		wantLittleLeft(t, tr, crowd, heap, goroutines)
		runtime.KeepAlive(upload)
	})
}

// wantLittleLeft compares what a crowd of idle connections holds with the figures from before it came.
func wantLittleLeft(t *testing.T, tr kit.Transport, crowd, heap, goroutines int) {
	t.Helper()
	allowance := 12 * kib // for the client, and well under one of the server's buffers
	switch {
	case tr.Wrapped: // where a goroutine waits with a small buffer
		goroutines, allowance = goroutines+crowd, allowance+8*kib
	case tr.TLS: // crypto/tls keeps room for records at each end
		allowance += 128 * kib
	}
	kit.Eventually(t, "at most "+strconv.Itoa(goroutines)+" goroutines are left", func() bool { return runtime.NumGoroutine() <= goroutines })
	// Runners that were resting before the crowd came are in that count, so as many may
	// still be there with the crowd's buffers. They go with a later sweep.
	var each int
	if !kit.Holds(func() bool { each = (liveHeap() - heap) / crowd; return each <= allowance }) {
		t.Errorf("each idle connection holds %d bytes", each)
	}
}
