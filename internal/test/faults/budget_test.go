//go:build linux

package faults

import (
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestRequestThatDoesNotFitTheBudgetIsRefused(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		const size = 700 * kib
		s := start(t, tr, &fasthttp.Server{}, engine.WithMaxBufferedBytes(mib))
		first := s.Dial().Send(kit.Post("/hold/count", filler(size)))
		s.AwaitMetric(kit.Running, 1)
		s.AwaitAtLeast(kit.Buffered, size)

		for _, second := range []string{kit.Post("/count", filler(size)), postChunks("/count", filler(size), kib)} {
			if r := s.Dial().Send(second).WantLast(http.StatusServiceUnavailable); !strings.Contains(r.Text, "overloaded") {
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

// overdraw returns clients whose unread replies are more than the budget, which is
// to be twice beyondKernel.
func (s *server) overdraw() (slow []*kit.Client) {
	s.T.Helper()
	for range 3 {
		slow = append(slow, s.Dial().Send(kit.Get(sized("/hold/bytes", kit.BeyondKernel))))
	}
	s.AwaitMetric(kit.Running, len(slow))
	s.release()
	s.AwaitAtLeast(kit.Buffered, 2*kit.BeyondKernel+1)
	return slow
}

func TestUnreadRepliesPastTheBudgetStopNewWork(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithMaxBufferedBytes(2*kit.BeyondKernel))
		slow, late := s.overdraw(), s.Dial()
		late.Send(kit.Get("/say")).Want(http.StatusServiceUnavailable)
		for _, c := range slow {
			c.WantBody(filler(kit.BeyondKernel))
		}
		s.AwaitMetric(kit.Buffered, 0)
		late.Send(kit.Get("/say?now")).WantBody("now")
	})
}

func TestHealthChecksPassAnOverdrawnBudget(t *testing.T) {
	t.Parallel()
	for _, limit := range []int{0, 100} {
		s := start(t, kit.Polled, &fasthttp.Server{}, engine.WithMaxBufferedBytes(2*kit.BeyondKernel))
		kit.Check(t, s.gate.Reconfigure(admission.Config{MaxRequests: limit}))
		s.overdraw()
		s.Dial().Send(kit.Get("/health?well")).WantBody("well")
	}
}

func TestSmallUnreadRepliesCountTowardTheBudget(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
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
	kit.Across(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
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
