//go:build linux

package faults

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestRequestThatDoesNotFitTheBudgetIsRefused(t *testing.T) {
	kit.Across(t, kit.Distinct, func(t *testing.T, tr kit.Transport) {
		const size = 700 * kib
		s := start(t, tr, &fasthttp.Server{}, engine.WithMaxBufferedBytes(mib))
		first := s.Dial().Send(kit.Post("/hold/count", filler(size)))
		s.AwaitMetric(kit.Running, 1)
		s.AwaitAtLeast(kit.Buffered, size)

		for _, second := range []string{kit.Post("/count", filler(size)), postChunks("/count", filler(size), kib)} {
			if r := s.Dial().Send(second).WantFailure(http.StatusServiceUnavailable); !strings.Contains(r.Text, "overloaded") {
				t.Errorf("the refusal says %q", r.Text)
			}
		}
		s.AwaitMetric(kit.RefusedFor("memory"), 2)
		probe(s.Endpoint)

		s.release()
		first.WantBody(strconv.Itoa(size))
		s.AwaitMetric(kit.Buffered, 0)
		first.Send(kit.Post("/count", filler(size))).WantBody(strconv.Itoa(size))
	})
}

// overdraw leaves the budget holding more than its limit, until the server's
// requests are released. What holds it is a handler, which is never cut short.
func (s *server) overdraw() {
	s.T.Helper()
	s.Dial().Send(kit.Post("/hold/count", filler(2*mib)))
	s.AwaitMetric(kit.Running, 1)
	s.AwaitAtLeast(kit.Buffered, 2*mib)
	kit.Check(s.T, s.Reconfigure(engine.WithMaxBufferedBytes(int64(s.Metric(kit.Buffered)*9/10))))
}

func TestFullBudgetRefusesOnlyLargeRepliesThatCanBeAskedForAgain(t *testing.T) {
	kit.Across(t, kit.Distinct, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		s.overdraw()
		large, c := sized("/bytes", mib), s.Dial()
		c.Send(kit.Get(large)).Want(http.StatusServiceUnavailable)
		s.AwaitMetric(kit.RefusedFor("memory"), 1)
		c.Send(kit.Get(sized("/bytes", 30*kib))).WantBody(filler(30 * kib))
		c.Send(kit.Post("/echo", filler(100*kib))).WantBody(filler(100 * kib))
		c.Send(kit.Post(large, "")).WantBody(filler(mib))
		s.release()
		s.AwaitMetric(kit.Buffered, 0)
		c.Send(kit.Get(large)).WantBody(filler(mib))
	})
}

func TestRepliesThatCannotBeReplacedStopOnlyRequestsThatCouldMakeMore(t *testing.T) {
	kit.Across(t, kit.Distinct, func(t *testing.T, tr kit.Transport) {
		const size = 4 * mib
		s := start(t, tr, &fasthttp.Server{}, engine.WithMaxBufferedBytes(size))
		c, slow := s.Dial(), []*kit.Client{s.Dial(), s.Dial()}
		c.Send(kit.Get("/say")).WantBody("")
		for _, holder := range slow {
			holder.Send(kit.Post(sized("/hold/bytes", size), ""))
		}
		s.AwaitMetric(kit.Running, len(slow))
		s.release()
		s.AwaitAtLeast(kit.Buffered, size)
		c.Send(kit.Post("/say", "")).Want(http.StatusServiceUnavailable)
		c.Send(kit.Get("/say?safe")).WantBody("safe").Send(kit.Post("/health?well", "")).WantBody("well")
		for _, holder := range slow {
			holder.Reset()
		}
		s.AwaitMetric(kit.Buffered, 0)
		c.Send(kit.Post("/say?now", "")).WantBody("now")
	})
}

func TestUnreadReplyCountsTowardTheBudgetUntilItIsRead(t *testing.T) {
	kit.Across(t, stalling, func(t *testing.T, tr kit.Transport) {
		const size = 2 * kit.BeyondKernel
		s := start(t, tr, &fasthttp.Server{})
		c := s.Dial().Send(kit.Get(sized("/bytes", size)))
		s.AwaitAtLeast(kit.Buffered, size)
		c.WantBody(filler(size))
		s.AwaitMetric(kit.Buffered, 0)
	})
}

func TestStalledRepliesGiveWayUnderPressureAndAMovingOneDoesNot(t *testing.T) {
	kit.Apart(t, stalling, func(t *testing.T, tr kit.Transport) {
		const size = 4 * mib
		s := start(t, tr, &fasthttp.Server{}, engine.WithWriteTimeout(0))
		stalled := s.Dial().Send(kit.Get(sized("/bytes", size))).AwaitBytes()
		moving := s.DialThrough(readSlowly).Send(kit.Get(sized("/bytes", size))).AwaitBytes()
		s.AwaitAtLeast(kit.Buffered, 2*(size-kit.BeyondKernel))
		kit.Check(t, s.Reconfigure(engine.WithMaxBufferedBytes(int64(s.Metric(kit.Buffered)))))
		moving.WantBody(filler(size))
		s.AwaitMetric(kit.Buffered, 0)
		if _, err := stalled.TryReply(); err == nil || kit.IsTimeout(err) {
			t.Errorf("the stalled reply ended with %v, want it cut", err)
		}
	})
}

func TestStalledUploadsGiveWayUnderPressure(t *testing.T) {
	kit.Across(t, kit.Distinct, func(t *testing.T, tr kit.Transport) {
		const size = 512 * kib
		s := start(t, tr, &fasthttp.Server{}, engine.WithReadTimeout(0))
		for range 3 {
			s.Dial().Send(kit.Declare("/count", size) + filler(size-1))
		}
		s.AwaitAtLeast(kit.Buffered, 3*(size-1))
		held := s.Metric(kit.Buffered)
		kit.Check(t, s.Reconfigure(engine.WithMaxBufferedBytes(int64(held))))
		kit.Eventually(t, "a quarter of the budget is free", func() bool { return s.Metric(kit.Buffered) <= held/4*3 })
		s.Dial().Send(kit.Post("/count", filler(size/2))).WantBody(strconv.Itoa(size / 2))
	})
}

func TestSmallRepliesWithoutCreditCountTowardTheBudget(t *testing.T) {
	kit.Across(t, kit.HTTP2, func(t *testing.T, tr kit.Transport) {
		const streams, size = 50, 2 * kib
		s := start(t, tr, &fasthttp.Server{})
		c := s.DialRaw(nil).Send(preface(0) + getFrames(streams, sized("/bytes", size)))
		s.AwaitAtLeast(kit.Buffered, streams*size)
		for i := range streams {
			c.Send(cancelFrame(2*i + 1))
		}
		s.AwaitMetric(kit.Buffered, 0)
	})
}

func TestOneConnectionWithoutCreditGetsOnlyAShareOfTheBudget(t *testing.T) {
	kit.Across(t, kit.HTTP2, func(t *testing.T, tr kit.Transport) {
		const streams, size, budget = 40, 64 * kib, 2 * mib
		s := start(t, tr, &fasthttp.Server{}, engine.WithMaxBufferedBytes(budget))
		c := dialFrames(s.Endpoint, 0)
		var waiting []*h2client.Stream
		for range streams {
			waiting = append(waiting, c.Get(sized("/bytes", size)))
			kit.Check(t, c.Ping()) // so that few handlers overlap
		}
		s.AwaitAtLeast(kit.Buffered, budget/8)
		s.Dial().Send(kit.Get(sized("/bytes", mib))).WantBody(filler(mib))
		if handled := int(s.calls.Load()); handled*size > budget*3/4 {
			t.Errorf("%d replies were made for a client that takes none", handled)
		}
		c.Settings(h2client.Window(size)...)
		for _, stream := range waiting {
			wantStream(t, stream, "200 "+filler(size))
		}
	})
}

func TestSmallUnreadRepliesCountTowardTheBudget(t *testing.T) {
	kit.Across(t, slices.Concat(kit.Transports, kit.Deaf), func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		// The kernel may take all but a few bytes of the reply that one stalls on.
		for size := 30 * kib; s.Metric(kit.Buffered) == 0; size -= kib {
			if size < 16*kib {
				t.Fatal("clients that pipeline and do not read count for nothing")
			}
			flood(s.Dial(), padded(sized("/bytes", size)))
		}
	})
}

func TestHeadThatAwaitsItsBodyCountsTowardTheBudget(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		s.Dial().Send(kit.Declare("/echo", 1, kit.Expect, "Cookie: "+filler(60*kib))).Want(http.StatusContinue)
		s.AwaitAtLeast(kit.Buffered, 60*kib)
	})
}

func TestSkippedBodyGivesItsBudgetBack(t *testing.T) {
	kit.Across(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true})
		c := s.Dial().Send(kit.DeclareChunks("/say?early")).WantBody("early")
		c.Send("0\r\nSum: " + filler(16*kib))
		s.AwaitAtLeast(kit.Buffered, 16*kib)
		c.Send("\r\n\r\n")
		s.AwaitMetric(kit.Buffered, 0)
	})
}

func TestUnfinishedHeaderBlockCountsTowardTheBudget(t *testing.T) {
	kit.Across(t, kit.HTTP2, func(t *testing.T, tr kit.Transport) {
		const size = 15 * kib
		s := start(t, tr, &fasthttp.Server{})
		c := s.DialRaw(nil).Send(preface(kib) + unfinishedHead)
		for range 3 {
			c.Send(frame(http2.FrameContinuation, 0, 1, block("padding", strings.Repeat("~", size))))
		}
		s.AwaitAtLeast(kit.Buffered, 3*size)
		c.Send(frame(http2.FrameContinuation, http2.FlagContinuationEndHeaders, 1, ""))
		s.AwaitMetric(kit.Buffered, 0)
	})
}
