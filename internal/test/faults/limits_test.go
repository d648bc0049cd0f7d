//go:build linux

package faults

import (
	"net/http"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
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
		{"head", head, func(n int) string { return stretch("GET / HTTP/1.1\r\nHost: example.com\r\nCookie: ", "\r\n\r\n", n) }, 431},
		{"target", head, func(n int) string { return stretch("GET /", " HTTP/1.1\r\nHost: example.com\r\n\r\n", n) }, 431},
		{"trailer", head, func(n int) string { return kit.DeclareChunks("/") + "0\r\n" + stretch("Sum: ", "\r\n\r\n", n) }, 431},
		{"body", body, func(n int) string { return kit.Post("/", filler(n)) }, 413},
		{"chunked body", body, func(n int) string { return postChunks("/", filler(n), 64*kib) }, 413},
	}
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{MaxRequestBodySize: body})
		for _, l := range limits {
			t.Run(l.name, func(t *testing.T) {
				c := kit.Endpoint{T: t, Transport: tr, Addr: s.Addr}.Dial()
				c.Send(l.request(l.limit)).Want(http.StatusOK)
				c.Send(l.request(l.limit + 1)).WantLast(l.status)
			})
		}
		if n := int(s.calls.Load()); n != len(limits) {
			t.Errorf("the handler ran %d times, want %d", n, len(limits))
		}
	})
}

func TestHTTP2SizeLimitsAllowTheirValueAndNoMore(t *testing.T) {
	kit.Across(t, kit.HTTP2, func(t *testing.T, tr kit.Transport) {
		const head, body, perField = 64 * kib, 200 * kib, 32
		s := start(t, tr, &fasthttp.Server{MaxRequestBodySize: body})
		c := s.Dial()
		fields := c.Frames().Head("GET", "/", "cookie", "")
		room := head - len(strings.Join(fields, "")) - perField*len(fields)/2
		for over, status := range [][2]int{{200, 200}, {431, 413}} {
			c.Send(kit.Get("/", "Cookie: "+filler(room+over))).Want(status[0])
			c.Send(kit.Post("/", filler(body+over))).Want(status[1])
			c.Send(postChunks("/", filler(body+over), 64*kib)).Want(status[1])
		}
		if n := s.calls.Load(); n != 3 {
			t.Errorf("the handler ran %d times, want 3", n)
		}
	})
}

func TestBodyJustPastTheLimitIsRefusedBeforeItIsSent(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		const limit = fasthttp.DefaultMaxRequestBodySize
		s := start(t, tr, &fasthttp.Server{})
		s.Dial().Send(kit.Declare("/", limit, kit.Expect)).Want(http.StatusContinue)
		s.Dial().Send(kit.Declare("/", limit+1, kit.Expect)).WantFailure(http.StatusRequestEntityTooLarge)
		s.Dial().Send(kit.Declare("/", limit+1)).WantFailure(http.StatusRequestEntityTooLarge)
	})
}

// occupy returns n clients whose requests are in the handler.
func (s *server) occupy(n int) (clients []*kit.Client) {
	s.T.Helper()
	for range n {
		clients = append(clients, s.Dial().Send(kit.Get("/hold?held")))
	}
	s.AwaitMetric(kit.Running, n)
	return clients
}

func TestRequestLimitAllowsItsValueAndNoMore(t *testing.T) {
	kit.Across(t, kit.Distinct, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		kit.Check(t, s.gate.SetMaxRequests(5))
		held, late := s.occupy(5), s.Dial()
		late.Send(kit.Post("/echo", filler(mib))).Want(http.StatusServiceUnavailable)
		s.release()
		held[0].WantBody("held")
		late.Send(kit.Get("/say?now")).WantBody("now")
	})
}

func TestConnectionLimitAllowsItsValueAndNoMore(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithMaxConnections(5))
		held := s.occupy(5)
		if n := s.Metric(kit.Pauses); n != 0 {
			t.Errorf("accepting paused %d times with no one waiting", n)
		}
		late := s.Dial().Send(kit.Get("/say?late"))
		s.AwaitMetric(kit.Pauses, 1)
		if open, calls := s.Metric(kit.OpenConns), s.calls.Load(); open != 5 || calls != 5 {
			t.Errorf("%d connections are open and %d were served, want 5", open, calls)
		}
		s.release()
		for _, c := range held {
			c.WantBody("held").Reset()
		}
		late.WantBody("late")
	})
}

func TestQuotasAllowTheirValueAndNoMore(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		for status, base := range map[int]*fasthttp.Server{503: {Concurrency: 5}, 429: {MaxConnsPerIP: 5}} {
			s := start(t, tr, base)
			held := s.occupy(5)
			late := s.Dial()
			if !tr.HTTP2 {
				late.Send(kit.Get("/say")).WantLast(status)
			} else if r, err := late.Frames().Get("/say").Reply(); err == nil || kit.IsTimeout(err) {
				t.Errorf("got %v and %v, want the connection closed before it has a protocol", r, err)
			}
			late.Reset()
			s.release()
			held[0].WantBody("held").Reset()
			s.AwaitMetric(kit.OpenConns, 4)
			probe(s.Endpoint)
		}
	})
}
