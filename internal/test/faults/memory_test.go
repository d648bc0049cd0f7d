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
)

// The tests in this file measure the whole process, clients included, so none is parallel.

// sessionAllowance is what a connection in the middle of a request may hold beyond
// its bytes, with its client's share.
const sessionAllowance = 24 * kib

func TestDeclaredBodiesThatNeverArriveCostLittleAndTimeOut(t *testing.T) {
	inTurn(t, cleartext, func(t *testing.T, tr transport) {
		const crowd = 2000
		s := start(t, tr, &fasthttp.Server{}, engine.WithReadTimeout(0))
		before := liveHeap()
		clients := make([]*client, crowd)
		for i := range clients {
			clients[i] = s.dial().send(declare("/echo", 4*mib) + "ten bytes.")
		}
		s.awaitMetric(accepted, crowd)
		s.awaitMetric(idleConns, 0)
		s.probe()
		if each := (liveHeap() - before) / crowd; each > sessionAllowance {
			t.Errorf("each holds %d bytes", each)
		}

		check(t, s.Reconfigure(engine.WithReadTimeout(time.Millisecond)))
		for _, c := range clients {
			c.send("!") // a request learns of a new timeout when it next has to wait
		}
		for _, c := range clients {
			c.wantLast(http.StatusRequestTimeout)
		}
	})
}

func TestStalledBodyDoesNotPinAnEarlierRequestsMemory(t *testing.T) {
	const rounds, size = 24, mib
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a collection would empty the pools
	s := start(t, epoll, &fasthttp.Server{})
	upload, uploader := post("/", filler(size)), s.dial()
	before := liveHeap()
	for i := range rounds {
		uploader.send(upload).wantBody("")
		s.dial().send(declare("/", size) + "ten bytes.")
		s.awaitMetric(accepted, i+2)
		s.awaitMetric(idleConns, 1)
	}
	if held, counted := liveHeap()-before, s.metric(bufferedBytes); held > 2*size || counted > size/2 {
		t.Errorf("%d requests of ten bytes hold %d KiB, and take %d KiB of the budget", rounds, held/kib, counted/kib)
	}
	runtime.KeepAlive(upload)
}

func TestBurstIsGivenBackWhileItsConnectionsStayOpen(t *testing.T) {
	inTurn(t, []transport{epoll, wrapped, epollTLS}, func(t *testing.T, tr transport) {
		const crowd, size = 32, 192 * kib
		s := start(t, tr, &fasthttp.Server{MaxIdleWorkerDuration: 50 * time.Millisecond})
		for range runtime.GOMAXPROCS(0) { // each loop's table takes memory for its first connection
			s.probe()
		}
		upload := post(sized("/hold/bytes", size), filler(size))
		heap, goroutines := liveHeap(), runtime.NumGoroutine()

		clients := make([]*client, crowd)
		for i := range clients {
			clients[i] = s.dial().send(upload)
		}
		s.awaitMetric(running, crowd)
		s.release()
		for _, c := range clients {
			c.want(http.StatusOK)
		}
		s.awaitMetric(idleConns, crowd)

		allowance := 12 * kib // for the client, and well under one of the server's buffers
		switch tr {
		case wrapped: // where a goroutine waits with a small buffer
			goroutines, allowance = goroutines+crowd, allowance+8*kib
		case epollTLS: // crypto/tls keeps room for records at each end
			allowance += 128 * kib
		}
		await(t, "at most "+strconv.Itoa(goroutines)+" goroutines are left", func() bool { return runtime.NumGoroutine() <= goroutines })
		if each := (liveHeap() - heap) / crowd; each > allowance {
			t.Errorf("each idle connection holds %d bytes", each)
		}
		runtime.KeepAlive(upload)
	})
}
