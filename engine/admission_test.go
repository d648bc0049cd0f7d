package engine_test

import (
	"strings"
	"testing"
	"time"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
)

const overloaded = `{"error":"server overloaded"}`

func TestTheRequestBeyondTheLimitIsRefusedAtOnceAndHealthIsNot(t *testing.T) {
	on(t, func(t *testing.T, tr transport) {
		b := newBarrier(t)
		s := tr.serve(t, b.handle, engine.WithAdmission(newGate(t, admission.Config{MaxRequests: 2, RetryAfter: 1500 * time.Millisecond})))
		for range 500 {
			s.dial()
		}
		first, second := b.hold(s), b.hold(s)
		third := s.dial()
		if h := third.send(get("/hold")).expect(503, overloaded).Header; h.Get("Retry-After") != "2" || h.Get("Content-Type") != "application/json" {
			t.Errorf("header %v", h)
		}
		third.send(get("/health")).expect(200)
		third.send(get("/health/../hold")).expect(503)
		for series, want := range map[string]float64{
			"http_concurrent_requests": 2, "http_open_connections": 503, "http_request_limit": 2,
			`http_requests_refused_total,reason="limit"`: 2, `http_responses_total,class="5xx"`: 2,
		} {
			s.awaitMetric(series, want)
		}
		b.open()
		first.expect(200)
		second.expect(200)
		third.send(get("/again")).expect(200)
		s.awaitMetric("http_handler_duration_seconds_count", 4)
		s.awaitMetric("http_queue_delay_seconds_count", 6)
	}, polled, wrapped)
}

func TestARefusedUploadIsNotBufferedAndGetsNoContinue(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		b := newBarrier(t)
		s := tr.serve(t, b.handle, engine.WithAdmission(newGate(t, admission.Config{MaxRequests: 1})))
		b.hold(s)
		s.dial().send(post("/", 10, "Expect: 100-continue")).expectLast(503)

		c, half := s.dial(), strings.Repeat("x", 1<<20)
		c.send(post("/", 2<<20)).expect(503) // before any of the body
		c.send(half).expectSilence(50 * time.Millisecond)
		if n := s.metric("http_buffered_bytes"); n != 0 {
			t.Errorf("%v bytes are buffered", n)
		}
		c.send(half + postChunked("/") + "3\r\nabc\r\n0\r\nA: b\r\n\r\n").expect(503)
		c.send(get("/health")).expect(200, "/health")
	})
}

func TestASlowUploadGivesUpItsPlaceAndAsksAgain(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		b, gate := newBarrier(t), newGate(t, admission.Config{MaxRequests: 1})
		s := tr.serve(t, b.handle, engine.WithAdmission(gate))
		slow := func() *client {
			c := s.dial()
			c.send(post("/", 1, "Expect: 100-continue")).expect(100)
			eventually(t, "the place is given up", func() bool { return gate.InFlight() == 0 })
			return c
		}
		lucky, unlucky := slow(), slow()
		lucky.send("x").expect(200, "/x")
		b.hold(s)
		unlucky.send("x").expect(503, overloaded)
		unlucky.send(get("/health")).expect(200)
	})
}

func TestServersShareOneGate(t *testing.T) {
	b, gate := newBarrier(t), newGate(t, admission.Config{MaxRequests: 1})
	one, other := polled.serve(t, b.handle, engine.WithAdmission(gate)), polled.serve(t, echo, engine.WithAdmission(gate))
	b.hold(one)
	c := other.dial()
	c.send(get("/")).expect(503)
	must(t, gate.SetMaxRequests(2))
	c.send(get("/")).expect(200)
}
