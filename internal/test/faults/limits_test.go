//go:build linux

package faults

import (
	"net/http"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
)

// stretch returns before and after with enough between them to make size bytes.
func stretch(before, after string, size int) string {
	return before + strings.Repeat("a", size-len(before)-len(after)) + after
}

func TestSizeLimitsAllowTheirValueAndNoMore(t *testing.T) {
	const head, body = 64 * kib, 200 * kib
	limits := []struct {
		name    string
		limit   int
		request func(size int) string
		status  int
	}{
		{"head", head, func(n int) string { return stretch("GET / HTTP/1.1\r\nHost: faults\r\nCookie: ", "\r\n\r\n", n) }, 431},
		{"target", head, func(n int) string { return stretch("GET /", " HTTP/1.1\r\nHost: faults\r\n\r\n", n) }, 431},
		{"trailer", head, func(n int) string { return request("POST", "/", chunked) + "0\r\n" + stretch("Sum: ", "\r\n\r\n", n) }, 431},
		{"body", body, func(n int) string { return post("/", filler(n)) }, 413},
		{"chunked body", body, func(n int) string { return postChunks("/", filler(n), 64*kib) }, 413},
	}
	across(t, allTransports, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{MaxRequestBodySize: body})
		for _, l := range limits {
			t.Run(l.name, func(t *testing.T) {
				c := endpoint{t, tr, s.addr}.dial()
				c.send(l.request(l.limit)).want(http.StatusOK)
				c.send(l.request(l.limit + 1)).wantLast(l.status)
			})
		}
		if n := int(s.calls.Load()); n != len(limits) {
			t.Errorf("the handler ran %d times, want %d", n, len(limits))
		}
	})
}

func TestBodyJustPastTheLimitIsRefusedBeforeItIsSent(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		const limit = fasthttp.DefaultMaxRequestBodySize
		s := start(t, tr, &fasthttp.Server{})
		s.dial().send(declare("/", limit, "Expect: 100-continue")).want(http.StatusContinue)
		s.dial().send(declare("/", limit+1, "Expect: 100-continue")).wantLast(http.StatusRequestEntityTooLarge)
		s.dial().send(declare("/", limit+1)).wantLast(http.StatusRequestEntityTooLarge)
	})
}

// occupy returns n clients whose requests are in the handler.
func (s *server) occupy(n int) (clients []*client) {
	s.t.Helper()
	for range n {
		clients = append(clients, s.dial().send(get("/hold?held")))
	}
	s.awaitMetric(running, n)
	return clients
}

func TestRequestLimitAllowsItsValueAndNoMore(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{})
		check(t, s.gate.SetMaxRequests(5))
		held, late := s.occupy(5), s.dial()
		late.send(post("/echo", filler(mib))).want(http.StatusServiceUnavailable)
		s.release()
		held[0].wantBody("held")
		late.send(get("/say?now")).wantBody("now")
	})
}

func TestConnectionLimitAllowsItsValueAndNoMore(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithMaxConnections(5))
		held := s.occupy(5)
		if n := s.metric(pauses); n != 0 {
			t.Errorf("accepting paused %d times with no one waiting", n)
		}
		late := s.dial().send(get("/say?late"))
		s.awaitMetric(pauses, 1)
		if open, calls := s.metric(openConns), s.calls.Load(); open != 5 || calls != 5 {
			t.Errorf("%d connections are open and %d were served, want 5", open, calls)
		}
		s.release()
		for _, c := range held {
			c.wantBody("held").reset()
		}
		late.wantBody("late")
	})
}

func TestQuotasAllowTheirValueAndNoMore(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		for status, base := range map[int]*fasthttp.Server{503: {Concurrency: 5}, 429: {MaxConnsPerIP: 5}} {
			s := start(t, tr, base)
			held := s.occupy(5)
			late := s.dial().send(get("/say"))
			late.wantLast(status)
			late.reset()
			s.release()
			held[0].wantBody("held").reset()
			s.awaitMetric(openConns, 4)
			s.probe()
		}
	})
}
