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
)

func (s *server) awaitBuffered(atLeast int) {
	s.t.Helper()
	await(s.t, "the budget counts "+strconv.Itoa(atLeast)+" bytes", func() bool { return s.metric(bufferedBytes) >= atLeast })
}

func TestRequestThatDoesNotFitTheBudgetIsRefused(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		const size = 700 * kib
		s := start(t, tr, &fasthttp.Server{}, engine.WithMaxBufferedBytes(mib))
		first := s.dial().send(post("/hold/count", filler(size)))
		s.awaitMetric(running, 1)
		s.awaitBuffered(size)

		for _, second := range []string{post("/count", filler(size)), postChunks("/count", filler(size), kib)} {
			if r := s.dial().send(second).wantLast(http.StatusServiceUnavailable); !strings.Contains(r.body, "overloaded") {
				t.Errorf("the refusal says %q", r.body)
			}
		}
		s.awaitMetric(refusedFor("memory"), 2)
		s.probe()

		s.release()
		first.wantBody(strconv.Itoa(size))
		s.awaitMetric(bufferedBytes, 0)
		first.send(post("/count", filler(size))).wantBody(strconv.Itoa(size))
	})
}

// overdraw returns clients whose unread replies are more than the budget, which is
// to be twice beyondKernel.
func (s *server) overdraw() (slow []*client) {
	s.t.Helper()
	for range 3 {
		slow = append(slow, s.dial().send(get(sized("/hold/bytes", beyondKernel))))
	}
	s.awaitMetric(running, len(slow))
	s.release()
	s.awaitBuffered(2*beyondKernel + 1)
	return slow
}

func TestUnreadRepliesPastTheBudgetStopNewWork(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithMaxBufferedBytes(2*beyondKernel))
		slow, late := s.overdraw(), s.dial()
		late.send(get("/say")).want(http.StatusServiceUnavailable)
		for _, c := range slow {
			c.wantBody(filler(beyondKernel))
		}
		s.awaitMetric(bufferedBytes, 0)
		late.send(get("/say?now")).wantBody("now")
	})
}

func TestHealthChecksPassAnOverdrawnBudget(t *testing.T) {
	t.Parallel()
	for _, limit := range []int{0, 100} {
		s := start(t, epoll, &fasthttp.Server{}, engine.WithMaxBufferedBytes(2*beyondKernel))
		check(t, s.gate.Reconfigure(admission.Config{MaxRequests: limit}))
		s.overdraw()
		s.dial().send(get("/health?well")).wantBody("well")
	}
}

func TestSmallUnreadRepliesCountTowardTheBudget(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{})
		// The kernel may take all but a few bytes of the reply that one stalls on.
		for size := 30 * kib; s.metric(bufferedBytes) == 0; size -= kib {
			if size < 16*kib {
				t.Fatal("clients that pipeline and do not read count for nothing")
			}
			s.dial().flood(padded(sized("/bytes", size)))
		}
	})
}

func TestHeadThatAwaitsItsBodyCountsTowardTheBudget(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{})
		s.dial().send(declare("/echo", 1, "Expect: 100-continue", "Cookie: "+filler(60*kib))).want(http.StatusContinue)
		s.awaitBuffered(60 * kib)
	})
}

func TestSkippedBodyGivesItsBudgetBack(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true})
		c := s.dial().send(request("POST", "/say?early", chunked)).wantBody("early")
		c.send("0\r\nSum: " + filler(16*kib))
		s.awaitBuffered(16 * kib)
		c.send("\r\n\r\n")
		s.awaitMetric(bufferedBytes, 0)
	})
}
