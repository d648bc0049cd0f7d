//go:build linux

package faults

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"net/http"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/lifecycle"
)

// Each shape of request is trickled at a usual size and at ten times that. Work that
// started again for every piece would cost a hundred times as much.
var shapes = []struct {
	name         string
	usual, piece int
	request      func(size int) string
}{
	{"long field", 64 * kib, kib, func(n int) string { return kit.Get("/", "Cookie: "+filler(n)) }},
	{"many fields", 16 * kib, kib, func(n int) string { return kit.Get("/", strings.Repeat("A: bcd\r\n", n/8)+"Z: z") }},
	{"body", 400 * kib, 8 * kib, func(n int) string { return kit.Post("/", filler(n)) }},
	{"tiny chunks", 16 * kib, 2 * kib, func(n int) string { return postChunks("/", filler(n), 1) }},
	{"trailer", 64 * kib, kib, func(n int) string { return kit.DeclareChunks("/") + "0\r\nSum: " + filler(n) + "\r\n\r\n" }},
}

// allocated returns the bytes that the process allocates while f runs.
func allocated(f func()) int {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return int(after.TotalAlloc - before.TotalAlloc)
}

func TestAllocationGrowsInLineWithTheInput(t *testing.T) {
	kit.InTurn(t, []kit.Transport{kit.Polled, kit.HTTP2[0]}, testAllocationGrowth)
}

func testAllocationGrowth(t *testing.T, tr kit.Transport) {
	s := start(t, tr, &fasthttp.Server{}, engine.WithMaxHeadSize(mib))
	for _, shape := range shapes {
		if tr.HTTP2 && shape.name != "long field" && shape.name != "body" {
			continue // HTTP/2 has no chunks, and limits the number of fields
		}
		cost := func(size int) int {
			text := []byte(shape.request(size))
			c := s.DialThrough(func(nc net.Conn) net.Conn { return &dripper{nc, shape.piece, 10 * time.Microsecond} })
			liveHeap() // starts from empty pools
			return allocated(func() {
				_, err := c.Write(text)
				kit.Check(t, err)
				c.WantBody("")
			})
		}
		// The race detector makes pools drop buffers, a few for each piece. How many
		// pieces are read apart depends on the scheduler, so the usual size may escape that.
		const lostPerPiece = 32 * kib
		usual, tenfold := cost(shape.usual), cost(10*shape.usual)
		if tenfold > 30*usual+lostPerPiece*10*shape.usual/shape.piece {
			t.Errorf("%s: %d KiB allocated at the usual size, and %d KiB at ten times that", shape.name, usual/kib, tenfold/kib)
		}
	}
}

// A pipeListener hands out one end of a net.Pipe, which never joins two writes into
// one read as a socket would.
type pipeListener struct {
	net.Listener // for its address, and to block in until it is closed
	end          net.Conn
}

func (l *pipeListener) Accept() (net.Conn, error) {
	if end := l.end; end != nil {
		l.end = nil
		return end, nil
	}
	return l.Listener.Accept()
}

// BenchmarkTrickledRequest shows about the same rate for both sizes of a shape.
func BenchmarkTrickledRequest(b *testing.B) {
	s, err := engine.New(&fasthttp.Server{Handler: func(*fasthttp.RequestCtx) {}},
		engine.WithMaxHeadSize(mib), engine.WithLifecycle(lifecycle.Policy{}))
	kit.Check(b, err)
	ln, err := kit.Listen()
	kit.Check(b, err)
	ours, theirs := net.Pipe()
	served := kit.Async(func() error { return s.Serve(&pipeListener{ln, theirs}) })
	replies := bufio.NewReader(ours)
	for _, shape := range shapes {
		for _, size := range []int{shape.usual, 10 * shape.usual} {
			b.Run(fmt.Sprintf("%s/%dKiB", shape.name, size/kib), func(b *testing.B) {
				text := []byte(shape.request(size))
				b.SetBytes(int64(len(text)))
				for b.Loop() {
					for piece := range slices.Chunk(text, shape.piece) {
						if _, err := ours.Write(piece); err != nil {
							b.Fatal(err)
						}
					}
					if r, err := kit.Whole(http.ReadResponse(replies, nil)); err != nil || r.StatusCode != http.StatusOK {
						b.Fatalf("got %+v and %v", r.Response, err)
					}
				}
			})
		}
	}
	kit.Check(b, errors.Join(ours.Close(), s.Shutdown(), <-served))
}
