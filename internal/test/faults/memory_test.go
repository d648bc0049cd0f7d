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
	"github.com/fastserve/fastserve/internal/test/kit"
)

// The tests in this file measure the whole process, clients included, so none is parallel.

// sessionAllowance is what a connection in the middle of a request may hold beyond
// its bytes, with its client's share.
const sessionAllowance = 24 * kib

func TestDeclaredBodiesThatNeverArriveCostLittleAndTimeOut(t *testing.T) {
	kit.InTurn(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
		const crowd = 2000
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

		allowance := 12 * kib // for the client, and well under one of the server's buffers
		switch tr {
		case kit.Wrapped: // where a goroutine waits with a small buffer
			goroutines, allowance = goroutines+crowd, allowance+8*kib
		case kit.PolledTLS: // crypto/tls keeps room for records at each end
			allowance += 128 * kib
		}
		kit.Eventually(t, "at most "+strconv.Itoa(goroutines)+" goroutines are left", func() bool { return runtime.NumGoroutine() <= goroutines })
		if each := (liveHeap() - heap) / crowd; each > allowance {
			t.Errorf("each idle connection holds %d bytes", each)
		}
		runtime.KeepAlive(upload)
	})
}
