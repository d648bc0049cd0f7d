//go:build linux

package faults

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"runtime"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/lifecycle"
)

// The tests in this file measure the whole process, clients included, so none is parallel.

// What docs/guarantees.md allows for a connection whose client does not read, and for
// TLS or a wrapped listener on top of that.
const stalledAllowance, transportAllowance = 96 * kib, 96 * kib

// liveMemory is liveHeap with the goroutines' stacks. It is taken while no handler runs,
// since what one allocates during a collection passes for live.
func (s *server) liveMemory() (live int) {
	s.awaitRest()
	kit.Eventually(s.T, "no handler runs during a collection", func() bool {
		calls, running := s.calls.Load(), s.Metric(kit.Running)
		heap, stacks := kit.LiveMemory()
		live = heap + stacks
		return running == 0 && s.calls.Load() == calls
	})
	return live
}

// stalls returns the ways for a client to leave the server holding memory. It sends the
// text, and then neither sends nor reads.
func stalls(http2 bool) []string {
	large, cookie := sized("/bytes", mib), filler(15*kib)
	if http2 {
		uploads, heads := preface(0), preface(0)
		for id := 1; id < 100; id += 2 {
			heads += postFrame(id, "/count", "cookie", cookie[:8*kib])
			uploads += postFrame(id, "/count") + dataFrames(id, filler(kib))
		}
		return []string{
			uploads, heads, preface(0) + unfinishedHead,
			preface(0) + getFrames(20, large), preface(ampleCredit) + getFrames(20, large), preface(0) + getFrames(100, sized("/bytes", 4*kib)),
		}
	}
	return []string{
		kit.Get(large), kit.Post(large, ""), kit.Post("/echo", filler(mib)), strings.Repeat(kit.Get(sized("/bytes", 30*kib)), 100),
		kit.Declare("/count", 2*mib) + filler(mib), kit.DeclareChunks("/count") + chunks(filler(mib), 8*kib),
		kit.Declare("/count", 2*mib, formType) + formStart + filler(mib),
		kit.Declare("/count", 1, "A: "+cookie, "B: "+cookie, "C: "+cookie), "GET / HTTP/1.1\r\nCookie: " + filler(60*kib),
		kit.Post("/echo", filler(60*kib)) + "GET / HT",
	}
}

const (
	formType  = "Content-Type: multipart/form-data; boundary=edge"
	formStart = "--edge\r\nContent-Disposition: form-data; name=\"f\"; filename=\"f\"\r\n\r\n"
)

// The model's invariants on memory need the process to themselves: the heap stays within
// its bound, and a well-behaved client is served throughout.
func TestModelOfAStalledCrowd(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+max(*seeds/3, 1); seed++ {
		for _, crowd := range []int{25, 100} {
			t.Run(fmt.Sprint("seed=", seed, ",crowd=", crowd), func(t *testing.T) { stallInACrowd(t, dice{rand.New(rand.NewPCG(seed, 0))}, crowd) })
		}
	}
}

func stallInACrowd(t *testing.T, d dice, crowd int) {
	const budget = 8 * mib
	s := newServer(t, &fasthttp.Server{}, engine.WithMaxBufferedBytes(budget), engine.WithLifecycle(lifecycle.Policy{})) // or age would end the good clients
	texts := map[bool][]string{false: stalls(false), true: stalls(true)}
	var endpoints []kit.Endpoint
	var good []*kit.Client
	for _, tr := range kit.Everywhere {
		at := s.Open(tr)
		endpoints, good = append(endpoints, at), append(good, at.Dial().Send(kit.Get("/say")).WantBody(""))
	}
	before, bound := s.liveMemory(), budget*7/4
	for i := 1; i <= crowd; i++ {
		at := pick(d, endpoints[0], pick(d, endpoints...))
		text, c := pick(d, texts[at.Transport.HTTP2]...), (*kit.Client)(nil)
		if at.Transport.HTTP2 {
			c = at.DialRaw(nil)
		} else {
			c = at.Dial()
		}
		_ = c.TrySend(text) // it may be refused and closed
		if bound += stalledAllowance; at.Transport.TLS || at.Transport.Wrapped {
			bound += transportAllowance
		}
		pick(d, good...).Send(kit.Get(sized("/bytes", 2*kib))).WantBody(filler(2 * kib))
		if i%(crowd/5) == 0 {
			probe(pick(d, endpoints...))
			held := s.liveMemory() - before
			if t.Logf("%d clients hold %d KiB, of which %d are counted", i, held/kib, s.Metric(kit.Buffered)/kib); held > bound {
				t.Fatalf("that is over the bound of %d KiB", bound/kib)
			}
		}
	}
	runtime.KeepAlive(texts)
}

func TestStalledClientsOfOneKindStayNearTheBudget(t *testing.T) {
	post := kit.Post("/echo", filler(60_000), "Cookie: "+filler(8*kib))
	for name, row := range map[string]struct {
		crowd, budget, each int
		answered, stall     string
	}{
		"a head begun after a large exchange": {100, mib, 16 * kib, post, "GET / HT"},
		"a body begun after a large exchange": {100, mib, 16 * kib, post, kit.Declare("/echo", 100) + "a"},
		"unread replies":                      {30, 4 * mib, stalledAllowance, "", kit.Get(sized("/bytes", kit.BeyondKernel))},
		"large forms":                         {3, 32 * mib, stalledAllowance, "", kit.Declare("/count", 30*mib, formType) + formStart + filler(20*mib)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Setenv("TMPDIR", t.TempDir())
			s := start(t, kit.Polled, &fasthttp.Server{MaxRequestBodySize: 32 * mib}, engine.WithMaxBufferedBytes(int64(row.budget)))
			probe(s.Endpoint)
			before := s.liveMemory()
			for range row.crowd {
				c := s.Dial()
				if row.answered != "" {
					c.Send(row.answered).Want(http.StatusOK)
				}
				c.Send(row.stall)
			}
			held := s.liveMemory() - before
			if t.Logf("they hold %d KiB", held/kib); held > row.budget*5/4+row.crowd*row.each {
				t.Error("that is over the bound")
			}
			probe(s.Endpoint)
			runtime.KeepAlive(row)
		})
	}
}
