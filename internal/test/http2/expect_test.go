package http2_test

import (
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func (c client) expecting(path string) *h2client.Stream {
	return c.Post(path, "expect", "100-continue", "content-length", "4")
}

// wantContinued sends the body only once the server has asked for it.
func (c client) wantContinued(path string) {
	c.t.Helper()
	stream := c.expecting(path)
	c.await(stream, func(r h2client.Reply) bool { return len(r.Interim) > 0 || r.Status != 0 })
	stream.Data([]byte("body"), nil, true)
	if interim := c.want(stream, "200 "+path+"body").Interim; len(interim) != 1 || interim[0].Get(":status") != "100" {
		c.t.Errorf("the interim replies were %q", interim)
	}
}

func (c client) wantNotContinued(stream *h2client.Stream, want string) {
	c.t.Helper()
	if interim := c.want(stream, want).Interim; len(interim) > 0 {
		c.t.Errorf("the interim replies were %q", interim)
	}
}

func TestTheExpectHooksDecideWhetherTheBodyIsAskedFor(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		each(t, map[string]bool{"buffered": false, "streamed": true}, func(t *testing.T, streamed bool) {
			start(t, tr, &fasthttp.Server{StreamRequestBody: streamed}).dial().wantContinued("/")

			for want, base := range map[string]*fasthttp.Server{
				"417 ": {ContinueHandler: func(h *fasthttp.RequestHeader) bool { return string(h.RequestURI()) == "/yes" }},
				"403 no entry": {ExpectHandler: func(ctx *fasthttp.RequestCtx) int {
					if string(ctx.Path()) == "/yes" {
						return fasthttp.StatusContinue
					}
					ctx.WriteString("no entry")
					return fasthttp.StatusForbidden
				}},
			} {
				base.StreamRequestBody = streamed
				s := start(t, tr, base)
				c := s.dial()
				c.wantNotContinued(c.expecting("/no"), want)
				c.wantContinued("/yes")
				c.wantNotContinued(c.post("/no", []byte("unasked")), "200 /nounasked")
				if calls := s.calls.Load(); calls != 2 {
					t.Errorf("the handler ran %d times, want 2", calls)
				}
			}
		})
	})
}

func TestARequestThatIsRefusedIsNotAskedForItsBody(t *testing.T) {
	t.Parallel()
	s := start(t, kit.Polled, &fasthttp.Server{MaxRequestBodySize: 4}, engine.WithAdmission(kit.NewGate(t, admission.Config{MaxRequests: 1})))
	c := s.dial()
	c.wantNotContinued(c.Post("/", "expect", "100-continue", "content-length", "5"), "413 Request Entity Too Large")
	c.Get("/hold")
	s.awaitHeld(1)
	c.wantNotContinued(c.expecting("/"), overloaded)
}

func TestAHooksTimeoutReplyGoesToItsOwnStream(t *testing.T) {
	t.Parallel()
	c := start(t, kit.Polled, &fasthttp.Server{ExpectHandler: func(ctx *fasthttp.RequestCtx) int {
		ctx.TimeoutErrorWithCode("private", fasthttp.StatusGatewayTimeout)
		return fasthttp.StatusGatewayTimeout
	}}).dial()
	for range 20 {
		if r := c.reply(c.expecting("/")); r.Status != fasthttp.StatusGatewayTimeout {
			t.Fatalf("got %s", r)
		}
		c.wantUsable()
	}
}
