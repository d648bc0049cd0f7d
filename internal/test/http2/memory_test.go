package http2_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// liveBytes returns what the process holds, the clients' share included. A test that
// calls it must not be parallel: then no other test runs beside it.
func liveBytes() int {
	heap, stacks := kit.LiveMemory()
	return heap + stacks
}

func wantGrowthUnder(t *testing.T, before, limit int) {
	t.Helper()
	if growth := liveBytes() - before; growth > limit {
		t.Errorf("the process holds %d KiB more, want under %d KiB", growth>>10, limit>>10)
	}
}

// settle waits until the server has read all that the clients sent, and has stopped calling its handler.
func (s *server) settle(clients ...client) {
	s.T.Helper()
	for _, c := range clients {
		c.sync()
	}
	kit.Eventually(s.T, "the server is at rest", func() bool {
		calls := s.calls.Load()
		time.Sleep(100 * time.Millisecond)
		return s.calls.Load() == calls
	})
}

func TestStalledStreamsStayNearTheBudget(t *testing.T) {
	const budget, connections, size = 1 << 20, 10, 32_000 // and 100 streams each, which makes 32 MB
	body, fields := pattern(size), numbered(8, "indexed", strings.Repeat("x", size/8))
	download := func(c client) { c.Get(sized(size)) }
	upload := func(c client) { _ = c.Post("/hold").Send(body, false) } // which fails if it is refused and reset
	for name, row := range map[string]struct {
		base  *fasthttp.Server
		stall func(client)
	}{
		"replies with no credit":       {new(fasthttp.Server), download},
		"reply streams with no credit": {&fasthttp.Server{Handler: echoAsStream}, download},
		"unfinished uploads":           {new(fasthttp.Server), upload},
		"unread uploads":               {&fasthttp.Server{StreamRequestBody: true}, upload},
		"heads with no body":           {new(fasthttp.Server), func(c client) { c.Post("/", fields...) }},
		"unread trailers":              {&fasthttp.Server{StreamRequestBody: true}, func(c client) { c.Post("/hold").Headers(fields, true) }},
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t, kit.Polled, row.base, engine.WithMaxBufferedBytes(budget))
			before := liveBytes()
			var clients []client
			for range connections {
				c := s.dialStingy(0)
				for range 100 {
					row.stall(c)
				}
				clients = append(clients, c)
			}
			s.settle(clients...)
			wantGrowthUnder(t, before, connections*100*size*2/5)
		})
	}
}

func TestAnIdleConnectionKeepsNothingOfItsLastRequest(t *testing.T) {
	kit.InTurn(t, polled, func(t *testing.T, tr kit.Transport) {
		const connections, size = 10, 1 << 20
		s := serve(t, tr, echo)
		body, before := string(pattern(size)), liveBytes()
		for range connections {
			c := s.goClient() // whose frames are as large as the server allows
			c.want(c.post("/", body), "200 /"+body)
		}
		s.AwaitMetric(kit.IdleConns, connections)
		s.AwaitMetric(kit.Buffered, 0)
		wantGrowthUnder(t, before, connections*size/4)
	})
}

func TestUnreadBodiesAndParkedRepliesCountAsBuffered(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true})
		c := s.dialStingy(0)
		parked := c.Get(sized(100_000))
		s.AwaitAtLeast(kit.Buffered, 100_000)
		unread := c.post("/hold", pattern(60_000))
		s.AwaitAtLeast(kit.Buffered, 160_000)
		s.release()
		c.Settings(h2client.Window(h2client.MaxWindow)...)
		c.wantPattern(parked, 100_000)
		c.want(unread, "200 /hold"+string(pattern(60_000)))
		s.AwaitMetric(kit.Buffered, 0)
	})
}

func TestOneConnectionCannotTakeTheBudget(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		const budget, size = 8 << 20, 100_000
		each(t, map[string]func(*server) client{
			"no credit":   func(s *server) client { return s.dialStingy(0) },
			"full socket": (*server).dialDeaf,
		}, func(t *testing.T, dial func(*server) client) {
			s := serve(t, tr, echo, engine.WithMaxBufferedBytes(budget))
			dial(s).getMany(100, sized(size))
			s.AwaitAtLeast(kit.Buffered, size)
			s.settle()
			other := s.dial()
			other.wantPattern(other.Get(sized(size)), size)
			if held := s.Metric(kit.Buffered); held > budget*3/4 {
				t.Errorf("the connection holds %d bytes of %d", held, budget)
			}
		})
	})
}

func TestStreamsThatWaitForTheirConnectionsShareAreServedInTheEnd(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		const budget, size = 4 << 20, 50_000
		s := serve(t, tr, echo, engine.WithMaxBufferedBytes(budget))
		c := s.dialStingy(0)
		streams := c.getMany(100, sized(size))
		s.AwaitAtLeast(kit.Buffered, budget/8)
		c.Settings(h2client.Window(size)...)
		c.Grant(100 * size)
		for _, stream := range streams {
			c.wantPattern(stream, size)
		}
	})
}

const smallBudget, holderSize = 1 << 20, 200_000

// overdraw returns a server whose budget is full of replies to POSTs, which cannot be
// replaced, and those replies' streams. They have no credit.
func overdraw(t *testing.T, meanwhile func(*server)) (*server, []*h2client.Stream) {
	const holders = smallBudget/holderSize + 1
	arrived, finish := make(chan struct{}, holders), make(chan struct{})
	s := serve(t, kit.Polled, func(ctx *fasthttp.RequestCtx) {
		if string(ctx.Path()) != "/holder" {
			echo(ctx)
			return
		}
		arrived <- struct{}{}
		<-finish
		ctx.Response.SetBodyRaw(pattern(holderSize))
	}, engine.WithMaxBufferedBytes(smallBudget))
	var streams []*h2client.Stream
	func() {
		defer close(finish)
		for range holders {
			streams = append(streams, s.dialStingy(0).post("/holder", nil))
			kit.Receive(t, arrived)
		}
		meanwhile(s)
	}()
	s.AwaitAtLeast(kit.Buffered, smallBudget+1)
	return s, streams
}

// keepMoving gives the streams a little credit, often, until the test ends.
func keepMoving(t *testing.T, streams ...*h2client.Stream) {
	moving := kit.Background(func() {
		for ; t.Context().Err() == nil; time.Sleep(50 * time.Millisecond) {
			for _, stream := range streams {
				stream.Grant(512)
			}
		}
	})
	t.Cleanup(func() { <-moving })
}

func TestWhileTheBudgetIsFullOnlyAReplyThatCanBeAskedForAgainIsReplaced(t *testing.T) {
	t.Parallel()
	var c, stingy client
	var small, largeGet, largePost, noCredit *h2client.Stream
	s, holders := overdraw(t, func(s *server) {
		c, stingy = s.dial(), s.dialStingy(0)
		const path = "/hold?size=200000"
		small, largeGet, largePost, noCredit = c.Get("/hold"), c.Get(path), c.post(path, nil), stingy.Get("/hold?size=10000")
		s.awaitHeld(4)
	})
	keepMoving(t, holders...)
	s.release()
	c.want(small, "200 /hold")
	c.want(largeGet, overloaded)
	c.wantPattern(largePost, 200_000)
	stingy.awaitHead(noCredit)
	noCredit.Grant(1000)
	stingy.want(noCredit, overloaded)
	s.AwaitMetric(kit.RefusedFor("memory"), 2)
}

func TestUnderPressureAClientThatStopsReadingIsClosedForMemory(t *testing.T) {
	t.Parallel()
	s := serve(t, kit.Polled, echo, engine.WithMaxBufferedBytes(smallBudget), engine.WithWriteTimeout(0))
	for range 3 {
		s.dialDeaf().Post(sized(kit.BeyondKernel)).Data(nil, nil, true)
	}
	s.AwaitAtLeast(kit.ClosedFor("memory"), 1)
}

func TestUnderPressureStalledRepliesAreResetAndMovingOnesAreNot(t *testing.T) {
	t.Parallel()
	s, holders := overdraw(t, func(*server) {})
	keepMoving(t, holders[0])
	kit.Eventually(t, "a quarter of the budget is free", func() bool { return s.Metric(kit.Buffered) <= smallBudget*3/4 })
	kit.Eventually(t, "a stalled reply is reset", func() bool {
		return slices.ContainsFunc(holders, func(h *h2client.Stream) bool { return h.SoFar().String() == "reset CANCEL" })
	})
	c := s.dial()
	c.wantPattern(c.Get(sized(holderSize)), holderSize)
	holders[0].Grant(holderSize)
	c.wantPattern(holders[0], holderSize)
}
