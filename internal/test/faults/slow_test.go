//go:build linux

package faults

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// awaitRest waits until the handler is no longer being called.
func (s *server) awaitRest() {
	s.T.Helper()
	kit.Eventually(s.T, "the server is at rest", func() bool {
		calls := s.calls.Load()
		time.Sleep(100 * time.Millisecond)
		return s.calls.Load() == calls
	})
}

func TestClientsThatPipelineAndDoNotReadHoldNoTicket(t *testing.T) {
	get := kit.Get(sized("/bytes", 30*kib))
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		for _, request := range []string{get, get + kit.Post("/say", "body", kit.Expect), get + kit.Post("/say", "body")} {
			s := start(t, tr, &fasthttp.Server{StreamRequestBody: true}, engine.WithWriteTimeout(0))
			kit.Check(t, s.gate.SetMaxRequests(2))
			for range 2 {
				s.Dial().Send(strings.Repeat(request, 100)).AwaitBytes()
			}
			s.awaitRest()
			kit.Eventually(t, "no ticket is held", func() bool { return s.gate.InFlight() == 0 })
			probe(s.Endpoint)
		}
	})
}

func TestStreamedUploadGivesUpItsTicketWhileItWaitsAndGoesOnOnlyWithOne(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		const first = 10 * kib
		var read atomic.Int64
		var s *server
		s = start(t, tr, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			if !ctx.IsPost() {
				s.handle(ctx)
				return
			}
			for p, err := make([]byte, first), error(nil); err == nil; {
				var n int
				n, err = ctx.RequestBodyStream().Read(p)
				read.Add(int64(n))
			}
			ctx.SetBodyString(strconv.Itoa(s.gate.InFlight()))
		}})
		kit.Check(t, s.gate.SetMaxRequests(1))
		slow := s.Dial().Send(kit.Declare("/", first+1) + filler(first))
		kit.Eventually(t, "the upload waits with no ticket", func() bool { return read.Load() == first && s.gate.InFlight() == 0 })

		other := s.Dial().Send(kit.Get("/hold/say?other"))
		s.AwaitMetric(kit.Running, 2)
		slow.Send("!")
		if time.Sleep(100 * time.Millisecond); read.Load() != first {
			t.Error("the upload went on while another had the only ticket")
		}
		s.release()
		other.WantBody("other")
		if slow.WantBody("1"); read.Load() != first+1 {
			t.Errorf("the handler read %d bytes", read.Load())
		}
	})
}

func TestUploadThatCannotGetItsTicketBackFailsItsReadInTheEnd(t *testing.T) {
	kit.Across(t, []kit.Transport{kit.Polled, kit.HTTP2[0]}, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true}, engine.WithReadTimeout(3*time.Second))
		kit.Check(t, s.gate.SetMaxRequests(1))
		slow := s.Dial().Send(kit.Declare("/count", mib)+filler(10*kib)).KeepSending("a", 50*time.Millisecond)
		s.AwaitMetric(kit.Running, 1)
		kit.Eventually(t, "another request takes the ticket", func() bool {
			s.Dial().Send(kit.Get("/hold/say"))
			time.Sleep(100 * time.Millisecond)
			return s.calls.Load() == 2
		})
		slow.Want(http.StatusBadRequest)
	})
}

func TestThreeHugeDownloadsAllGoOnAndSmallRequestsAreServed(t *testing.T) {
	const size = 200_000_000 // of pages that are never written, and so take no memory
	var s *server
	s = start(t, kit.Polled, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
		if s.handle(ctx); string(ctx.Path()) == "/huge" {
			ctx.Response.SetBodyRaw(make([]byte, size))
		}
	}})
	var bodies []io.Reader
	for range 3 {
		bodies = append(bodies, s.Dial().Send(kit.Get("/huge")).ReplyHead(http.MethodGet).Body)
	}
	s.AwaitAtLeast(kit.Buffered, 3*(size-kit.BeyondKernel))
	c := s.Dial()
	for range 30 { // which outlasts the patience with a stalled reply
		for _, body := range bodies {
			_, err := io.CopyN(io.Discard, body, 200*kib)
			kit.Check(t, err)
		}
		c.Send(kit.Get("/say?ok")).WantBody("ok").Send(kit.Post("/echo", "ok")).WantBody("ok")
		time.Sleep(100 * time.Millisecond)
	}
}

func TestStalledReplyStreamGivesWayUnderPressure(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
			ctx.SetBodyStream(bytes.NewReader(make([]byte, 2*kit.BeyondKernel)), 2*kit.BeyondKernel)
		}}, engine.WithWriteTimeout(0), engine.WithMaxBufferedBytes(mib))
		for range 2 {
			s.Dial().Send(kit.Get("/")).AwaitBytes()
		}
		s.AwaitAtLeast(kit.ClosedFor("memory"), 1)
	})
}

func TestUnfinishedHeadDoesNotHoldUpAShutdown(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		starts := []string{"G", kit.Get("/say") + "G", kit.Declare("/say", 20*kib) + filler(10*kib)}
		if tr.HTTP2 {
			starts = []string{"P", http2.ClientPreface[:20], preface(kib) + "\x00", preface(kib) + unfinishedHead}
		}
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true}, engine.WithHeadTimeout(0), engine.WithReadTimeout(0))
		for _, text := range starts {
			if tr.HTTP2 {
				s.DialRaw(nil).Send(text)
			} else {
				s.Dial().Send(text)
			}
		}
		s.AwaitMetric(kit.Accepted, len(starts))
		kit.Check(t, s.Stop())
	})
}

func TestInputThatIsNoRequestDrawsNoReply(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		d := &dripper{piece: 1}
		c := s.DialThrough(d.beneath).Send(kit.Get("/say")).WantBody("")
		kit.Check(t, s.Reconfigure(engine.WithHeadTimeout(50*time.Millisecond)))
		d.pause = 2 * time.Millisecond // each piece of a TLS record is a turn with no plaintext
		c.Send(strings.Repeat("\r\n", 8))
		c.WantSilence(300 * time.Millisecond)
		s.AwaitMetric(kit.IdleConns, 1)
		kit.Check(t, s.Reconfigure(engine.WithHeadTimeout(0)))
		c.Send(kit.Get("/say?still")).WantBody("still").Send(strings.Repeat("\r\n", 8))
		kit.Check(t, s.Reconfigure(engine.WithIdleTimeout(100*time.Millisecond)))
		if rest := c.Rest(); rest != "" {
			t.Errorf("the idle connection ended with %q", rest)
		}
	})
}

// The client sends each request's end with the next one's beginning, so the reply that
// fills the socket is sent while a head is half read.
func TestTimeSpentWritingDoesNotCountAgainstTheNextRequest(t *testing.T) {
	const timeout = time.Second
	s := start(t, kit.Polled, &fasthttp.Server{ReadTimeout: timeout}, engine.WithHeadTimeout(timeout))
	request := kit.Get(sized("/bytes", 20*kib))
	c := s.Dial().Send(request[:5])
	sent := 0
	for stalled := false; !stalled; {
		c.Send(request[5:] + request[:5])
		sent++
		since := time.Now()
		kit.Eventually(t, "the request is handled, or the server has stalled", func() bool {
			stalled = time.Since(since) > timeout+timeout/5
			return stalled || int(s.calls.Load()) == sent
		})
	}
	for range sent {
		c.WantBody(filler(20 * kib))
	}
}

func TestALateDeadlineCannotChangeHowLongAConnectionLingers(t *testing.T) {
	kit.Across(t, []kit.Transport{kit.Polled, kit.PolledTLS}, func(t *testing.T, tr kit.Transport) {
		conns := make(chan net.Conn, 1)
		s := start(t, tr, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
			conns <- ctx.Conn()
			ctx.SetConnectionClose()
		}})
		s.Dial().Send(kit.Get("/")).WantBody("").KeepSending("more", 20*time.Millisecond).Rest()
		kept := <-conns
		kit.Eventually(t, "the connection counts as closed", func() bool { return errors.Is(kept.SetReadDeadline(time.Time{}), net.ErrClosed) })
	})
}

func TestTimeSpentInAHookDoesNotCountAgainstTheBody(t *testing.T) {
	const timeout = time.Second
	kit.Apart(t, []kit.Transport{kit.Polled, kit.HTTP2[0]}, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{ContinueHandler: func(*fasthttp.RequestHeader) bool {
			time.Sleep(timeout)
			return true
		}}, engine.WithReadTimeout(timeout))
		c := s.Dial().Send(kit.Declare("/echo", 4, kit.Expect))
		c.Want(http.StatusContinue)
		c.Send("body").WantBody("body")
	})
}
