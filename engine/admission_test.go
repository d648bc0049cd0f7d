package engine_test

import (
	"strings"
	"testing"
	"time"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

const overloaded = `{"error":"server overloaded"}`

func TestTheRequestBeyondTheLimitIsRefusedAtOnceAndHealthIsNot(t *testing.T) {
	kit.Across(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
		b := newBarrier(t)
		s := tr.Handle(t, b.handle, engine.WithAdmission(kit.NewGate(t, admission.Config{MaxRequests: 2, RetryAfter: 1500 * time.Millisecond})))
		for range 20 {
			s.Dial()
		}
		first, second := b.hold(s), b.hold(s)
		third := s.Dial()
		if h := third.Send(kit.Get("/hold")).Want(503, overloaded).Header; h.Get("Retry-After") != "2" || h.Get("Content-Type") != "application/json" {
			t.Errorf("header %v", h)
		}
		third.Send(kit.Get("/health")).Want(200)
		third.Send(kit.Get("/health/../hold")).Want(503)
		for series, want := range map[string]int{
			kit.Running: 2, kit.OpenConns: 23, "http_request_limit": 2,
			`http_requests_refused_total,reason="limit"`: 2, `http_responses_total,class="5xx"`: 2,
		} {
			s.AwaitMetric(series, want)
		}
		b.open()
		first.Want(200)
		second.Want(200)
		third.Send(kit.Get("/again")).Want(200)
		s.AwaitMetric("http_handler_duration_seconds_count", 4)
		s.AwaitMetric("http_queue_delay_seconds_count", 6)
	})

}

func TestARefusedUploadIsNotBufferedAndGetsNoContinue(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		b := newBarrier(t)
		s := tr.Handle(t, b.handle, engine.WithAdmission(kit.NewGate(t, admission.Config{MaxRequests: 1})))
		b.hold(s)
		s.Dial().Send(kit.Declare("/", 10, kit.Expect)).WantLast(503)

		c, half := s.Dial(), strings.Repeat("x", 1<<20)
		c.Send(kit.Declare("/", 2<<20)).Want(503)
		c.Send(half).WantSilence(50 * time.Millisecond)
		if n := s.Metric(kit.Buffered); n != 0 {
			t.Errorf("%v bytes are buffered", n)
		}
		c.Send(half + kit.DeclareChunks("/") + "3\r\nabc\r\n0\r\nA: b\r\n\r\n").Want(503)
		c.Send(kit.Get("/health")).Want(200, "/health")
	})

}

func TestASlowUploadGivesUpItsPlaceAndAsksAgain(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		b, gate := newBarrier(t), kit.NewGate(t, admission.Config{MaxRequests: 1})
		s := tr.Handle(t, b.handle, engine.WithAdmission(gate))
		slow := func() *kit.Client {
			c := s.Dial()
			c.Send(kit.Declare("/", 1, kit.Expect)).Want(100)
			kit.Eventually(t, "the place is given up", func() bool { return gate.InFlight() == 0 })
			return c
		}
		lucky, unlucky := slow(), slow()
		lucky.Send("x").Want(200, "/x")
		b.hold(s)
		unlucky.Send("x").Want(503, overloaded)
		unlucky.Send(kit.Get("/health")).Want(200)
	})

}

func TestServersShareOneGate(t *testing.T) {
	b, gate := newBarrier(t), kit.NewGate(t, admission.Config{MaxRequests: 1})
	one, other := kit.Polled.Handle(t, b.handle, engine.WithAdmission(gate)), kit.Polled.Handle(t, echo, engine.WithAdmission(gate))
	b.hold(one)
	c := other.Dial()
	c.Send(kit.Get("/")).Want(503)
	kit.Check(t, gate.SetMaxRequests(2))
	c.Send(kit.Get("/")).Want(200)
}
