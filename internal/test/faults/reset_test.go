//go:build linux

package faults

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// A predicament is a state in which a client may leave.
type predicament struct {
	name     string
	http1    bool                       // it has no form in HTTP/2, or one in unfinishedFrames
	large    bool                       // the reply needs more credit than a stream starts with
	streamed bool                       // the server has StreamRequestBody
	enter    func(*server, *kit.Client) // returns once the server is in the state
	owed     func(*kit.Client)          // reads what a client that half-closed must still get
}

func owedStatus(status int) func(*kit.Client) { return func(c *kit.Client) { c.Want(status) } }
func owedBody(body string) func(*kit.Client)  { return func(c *kit.Client) { c.WantBody(body) } }
func owedNothing(*kit.Client)                 {}

var predicaments = []predicament{
	{name: "silent", http1: true, owed: owedNothing, enter: func(s *server, c *kit.Client) {
		c.In.Reset(c.TCP) // or a read would begin a handshake
		s.AwaitMetric(kit.IdleConns, 1)
	}},
	{name: "idle", owed: owedNothing, enter: func(s *server, c *kit.Client) {
		c.Send(kit.Get("/say?a")).WantBody("a")
		s.AwaitMetric(kit.IdleConns, 1)
	}},
	{name: "in a head", http1: true, owed: owedStatus(400), enter: func(s *server, c *kit.Client) {
		c.Send("GET / HTTP/1.1\r\nCookie: " + filler(16*kib))
		kit.Eventually(s.T, "the head is buffered", func() bool { return s.Metric(kit.Buffered) > 0 })
	}},
	{name: "in a body", owed: owedStatus(400), enter: func(s *server, c *kit.Client) {
		c.Send(kit.Declare("/echo", mib) + filler(100*kib))
		kit.Eventually(s.T, "the body is buffered", func() bool { return s.Metric(kit.Buffered) >= 100*kib })
	}},
	{name: "in a trailer", http1: true, owed: owedStatus(400), enter: func(s *server, c *kit.Client) {
		c.Send(kit.DeclareChunks("/echo") + chunks("body", 2) + "0\r\nSum: " + filler(16*kib))
		kit.Eventually(s.T, "the trailer is buffered", func() bool { return s.Metric(kit.Buffered) > 0 })
	}},
	{name: "told to continue", owed: owedStatus(400), enter: func(_ *server, c *kit.Client) {
		c.Send(kit.Declare("/echo", 10, kit.Expect)).Want(http.StatusContinue)
	}},
	{name: "in a streamed body", streamed: true, owed: owedStatus(400), enter: func(s *server, c *kit.Client) {
		c.Send(kit.Declare("/count", mib) + filler(100*kib))
		s.AwaitMetric(kit.Running, 1)
	}},
	{name: "in an unread body", streamed: true, owed: owedNothing, enter: func(_ *server, c *kit.Client) {
		c.Send(kit.Declare("/say?a", 100*kib) + filler(50*kib)).WantBody("a")
	}},
	{name: "in the handler", owed: owedBody("a"), enter: func(s *server, c *kit.Client) {
		c.Send(kit.Get("/hold?a"))
		s.AwaitMetric(kit.Running, 1)
	}},
	{
		name: "in a pipeline",
		owed: func(c *kit.Client) { c.WantBody("a").WantBody("b").WantBody("c") },
		enter: func(s *server, c *kit.Client) {
			c.Send(kit.Get("/say?a") + kit.Get("/hold?b") + kit.Get("/say?c"))
			kit.Eventually(s.T, "the second handler runs", func() bool { return s.calls.Load() >= 2 })
		},
	},
	{name: "in a reply", large: true, owed: owedBody(filler(kit.BeyondKernel)), enter: func(_ *server, c *kit.Client) {
		c.Send(kit.Get(sized("/bytes", kit.BeyondKernel))).AwaitBytes()
	}},
	{name: "in a reply stream", large: true, owed: owedBody(filler(kit.BeyondKernel)), enter: func(_ *server, c *kit.Client) {
		c.Send(kit.Get(sized("/stream", kit.BeyondKernel))).AwaitBytes()
	}},
	{name: "lingering", owed: owedStatus(413), enter: func(_ *server, c *kit.Client) {
		c.Send(kit.Declare("/echo", 1<<40) + filler(kib)).AwaitBytes()
	}},
	{
		name:  "hijacked",
		http1: true,
		enter: func(_ *server, c *kit.Client) {
			c.Send(kit.Get("/hijack")).Want(http.StatusOK)
			c.Send("frame")
		},
		owed: func(c *kit.Client) {
			if got, err := io.ReadAll(c.In); string(got) != "frame" {
				c.T.Fatalf("got %q and %v, want the frame back", got, err)
			}
		},
	},
}

// inEveryState runs test on a client in each predicament. Every timeout is off, so
// only the client's leaving can end the connection.
func inEveryState(t *testing.T, transports []kit.Transport, test func(*server, *kit.Client, predicament)) {
	kit.Across(t, transports, func(t *testing.T, tr kit.Transport) {
		for _, p := range predicaments {
			if p.http1 && tr.HTTP2 || !p.large && tr.Deaf {
				continue
			}
			t.Run(p.name, func(t *testing.T) {
				s := start(t, tr, &fasthttp.Server{StreamRequestBody: p.streamed}, engine.WithCancelOnDisconnect(),
					engine.WithHeadTimeout(0), engine.WithReadTimeout(0), engine.WithWriteTimeout(0), engine.WithIdleTimeout(0))
				c := s.Dial()
				p.enter(s, c)
				test(s, c, p)
				if n := s.Metric(kit.Panics); n > 0 {
					t.Errorf("%d panics:\n%s", n, s.Log)
				}
			})
		}
	})
}

func TestResetInAnyStateFreesEverything(t *testing.T) {
	inEveryState(t, stalling, func(s *server, c *kit.Client, _ predicament) {
		c.Reset()
		s.release()
		s.awaitEmpty()
		probe(s.Endpoint)
	})
}

func TestResetOfItsStreamsInAnyStateLeavesAConnectionIdle(t *testing.T) {
	inEveryState(t, kit.HTTP2, func(s *server, c *kit.Client, _ predicament) {
		for i := range s.Metric(kit.Streams) {
			c.Frames().Stream(uint32(2*i + 1)).Reset(http2.ErrCodeCancel)
		}
		kit.Check(s.T, c.Frames().Ping())
		s.release()
		s.AwaitMetric(kit.IdleConns, 1)
		s.AwaitMetric(kit.Buffered, 0)
		kit.Eventually(s.T, "every admission is released", func() bool { return s.gate.InFlight() == 0 })
		wantStream(s.T, c.Frames().Get("/say?next"), "200 next")
	})
}

func TestHalfCloseInAnyStateGetsWhatIsOwed(t *testing.T) {
	inEveryState(t, stalling, func(s *server, c *kit.Client, p predicament) {
		c.HalfClose()
		s.release()
		if tr := s.Transport; !p.large || !tr.HTTP2 || tr.Deaf { // or else the client can give no more credit
			p.owed(c)
		}
		c.WantEnd()
		s.awaitEmpty()
	})
}

func TestShutdownDeadlineInAnyStateFreesEverything(t *testing.T) {
	inEveryState(t, stalling, func(s *server, c *kit.Client, _ predicament) {
		_ = s.force()
		s.release()
		c.Rest()
		s.awaitEmpty()
	})
}

var waysToLeave = []func(*kit.Client){(*kit.Client).Reset, func(c *kit.Client) { c.HalfClose() }}

func TestLeavingDuringHandshakeFreesEverything(t *testing.T) {
	const partOfHello = "\x16\x03\x01\x02\x00\x01\x00"
	kit.Across(t, kit.Encrypted, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithHandshakeTimeout(0))
		for i, leave := range waysToLeave {
			c := s.Plain().Dial().Send(partOfHello)
			s.AwaitMetric(kit.Accepted, i+1)
			s.AwaitMetric(kit.IdleConns, 0)
			leave(c)
			s.awaitEmpty()
		}
		probe(s.Endpoint)
	})
}

// unfinishedFrames are the places between frames, and within them, at which an HTTP/2
// client may stop.
var unfinishedFrames = map[string]string{
	"in the preface":    http2.ClientPreface[:18],
	"before SETTINGS":   http2.ClientPreface,
	"before any stream": preface(kib),
	"in a frame header": preface(kib) + pingFrame[:4],
	"in HEADERS":        preface(kib) + getFrame(1, "/")[:12],
	"in a header block": preface(kib) + unfinishedHead,
	"in DATA":           preface(kib) + postFrame(1, "/echo") + dataFrames(1, filler(16*kib))[:10*kib],
	"in a trailer":      preface(kib) + postFrame(1, "/echo") + frame(http2.FrameHeaders, http2.FlagHeadersEndStream, 1, block("sum", "1")),
}

func TestEndingAnHTTP2ConnectionAtAnyFrameFreesEverything(t *testing.T) {
	kit.Across(t, kit.HTTP2, func(t *testing.T, tr kit.Transport) {
		for name, sent := range unfinishedFrames {
			t.Run(name, func(t *testing.T) {
				s := start(t, tr, &fasthttp.Server{}, engine.WithHeadTimeout(0), engine.WithReadTimeout(0), engine.WithIdleTimeout(0))
				for _, end := range append(waysToLeave, func(*kit.Client) { probe(s.Endpoint); _ = s.force() }) {
					streams := s.Metric(kit.Streams)
					c := s.DialRaw(nil).Send(sent)
					s.AwaitMetric(kit.HTTP2Conns, 1)
					if strings.Contains(sent, postFrame(1, "/echo")) {
						s.AwaitMetric(kit.Streams, streams+1)
					}
					end(c)
					s.awaitEmpty()
				}
			})
		}
	})
}
