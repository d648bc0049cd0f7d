//go:build linux

package faults

import (
	"io"
	"net/http"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
)

// A predicament is a state in which a client may leave.
type predicament struct {
	name     string
	streamed bool                   // the server has StreamRequestBody
	enter    func(*server, *client) // returns once the server is in the state
	owed     func(*client)          // reads what a client that half-closed must still get
}

func owedStatus(status int) func(*client) { return func(c *client) { c.want(status) } }
func owedBody(body string) func(*client)  { return func(c *client) { c.wantBody(body) } }
func owedNothing(*client)                 {}

var predicaments = []predicament{
	{name: "silent", owed: owedNothing, enter: func(s *server, c *client) {
		c.replies.Reset(c.tcp) // or a read would begin a handshake
		s.awaitMetric(idleConns, 1)
	}},
	{name: "idle", owed: owedNothing, enter: func(s *server, c *client) {
		c.send(get("/say?a")).wantBody("a")
		s.awaitMetric(idleConns, 1)
	}},
	{name: "in a head", owed: owedStatus(400), enter: func(s *server, c *client) {
		c.send("GET / HTTP/1.1\r\nCookie: " + filler(16*kib))
		await(s.t, "the head is buffered", func() bool { return s.metric(bufferedBytes) > 0 })
	}},
	{name: "in a body", owed: owedStatus(400), enter: func(s *server, c *client) {
		c.send(declare("/echo", mib) + filler(100*kib))
		await(s.t, "the body is buffered", func() bool { return s.metric(bufferedBytes) >= 100*kib })
	}},
	{name: "in a trailer", owed: owedStatus(400), enter: func(s *server, c *client) {
		c.send(request("POST", "/echo", chunked) + chunks("body", 2) + "0\r\nSum: " + filler(16*kib))
		await(s.t, "the trailer is buffered", func() bool { return s.metric(bufferedBytes) > 0 })
	}},
	{name: "told to continue", owed: owedStatus(400), enter: func(_ *server, c *client) {
		c.send(declare("/echo", 10, "Expect: 100-continue")).want(http.StatusContinue)
	}},
	{name: "in a streamed body", streamed: true, owed: owedStatus(400), enter: func(s *server, c *client) {
		c.send(declare("/count", mib) + filler(100*kib))
		s.awaitMetric(running, 1)
	}},
	{name: "in an unread body", streamed: true, owed: owedNothing, enter: func(_ *server, c *client) {
		c.send(declare("/say?a", 100*kib) + filler(50*kib)).wantBody("a")
	}},
	{name: "in the handler", owed: owedBody("a"), enter: func(s *server, c *client) {
		c.send(get("/hold?a"))
		s.awaitMetric(running, 1)
	}},
	{
		name: "in a pipeline",
		owed: func(c *client) { c.wantBody("a").wantBody("b").wantBody("c") },
		enter: func(s *server, c *client) {
			c.send(get("/say?a") + get("/hold?b") + get("/say?c"))
			await(s.t, "the second handler runs", func() bool { return s.calls.Load() == 2 })
		},
	},
	{name: "in a reply", owed: owedBody(filler(beyondKernel)), enter: func(_ *server, c *client) {
		c.send(get(sized("/bytes", beyondKernel))).awaitBytes()
	}},
	{name: "in a reply stream", owed: owedBody(filler(beyondKernel)), enter: func(_ *server, c *client) {
		c.send(get(sized("/stream", beyondKernel))).awaitBytes()
	}},
	{name: "lingering", owed: owedStatus(413), enter: func(_ *server, c *client) {
		c.send(declare("/echo", 1<<40) + filler(kib)).awaitBytes()
	}},
	{
		name: "hijacked",
		enter: func(_ *server, c *client) {
			c.send(get("/hijack")).want(http.StatusOK)
			c.send("frame")
		},
		owed: func(c *client) {
			if got, err := io.ReadAll(c.replies); string(got) != "frame" {
				c.t.Fatalf("got %q and %v, want the frame back", got, err)
			}
		},
	},
}

// inEveryState runs test on a client in each predicament. Every timeout is off, so
// only the client's leaving can end the connection.
func inEveryState(t *testing.T, test func(*server, *client, predicament)) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		for _, p := range predicaments {
			t.Run(p.name, func(t *testing.T) {
				s := start(t, tr, &fasthttp.Server{StreamRequestBody: p.streamed}, engine.WithCancelOnDisconnect(),
					engine.WithHeadTimeout(0), engine.WithReadTimeout(0), engine.WithWriteTimeout(0), engine.WithIdleTimeout(0))
				c := s.dial()
				p.enter(s, c)
				test(s, c, p)
				if n := s.metric(panics); n > 0 {
					t.Errorf("%d panics:\n%s", n, s.logs)
				}
			})
		}
	})
}

func TestResetInAnyStateFreesEverything(t *testing.T) {
	inEveryState(t, func(s *server, c *client, _ predicament) {
		c.reset()
		s.release()
		s.awaitEmpty()
		s.probe()
	})
}

func TestHalfCloseInAnyStateGetsWhatIsOwed(t *testing.T) {
	inEveryState(t, func(s *server, c *client, p predicament) {
		c.halfClose()
		s.release()
		p.owed(c)
		c.wantEnd()
		s.awaitEmpty()
	})
}

func TestShutdownDeadlineInAnyStateFreesEverything(t *testing.T) {
	inEveryState(t, func(s *server, c *client, _ predicament) {
		_ = s.force()
		s.release()
		c.wantCut()
		s.awaitEmpty()
	})
}

func TestLeavingDuringHandshakeFreesEverything(t *testing.T) {
	const partOfHello = "\x16\x03\x01\x02\x00\x01\x00"
	across(t, []transport{epollTLS, wrappedTLS}, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithHandshakeTimeout(0))
		for i, leave := range []func(*client){(*client).reset, (*client).halfClose} {
			c := endpoint{t, epoll, s.addr}.dial().send(partOfHello)
			s.awaitMetric(accepted, i+1)
			s.awaitMetric(idleConns, 0)
			leave(c)
			s.awaitEmpty()
		}
		s.probe()
	})
}

func TestLeavingAnHTTP2ConnectionFreesEverything(t *testing.T) {
	const (
		preface  = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
		settings = "\x00\x00\x00\x04\x00\x00\x00\x00\x00"
		upload   = "\x00\x00\x06\x01\x04\x00\x00\x00\x01" + "\x83\x86\x84\x01\x01a" // HEADERS: POST http://a/, with a body to come
	)
	across(t, cleartext, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithH2C(), engine.WithHeadTimeout(0), engine.WithReadTimeout(0))
		for _, sent := range []string{preface[:18], preface, preface + settings, preface + settings + upload} {
			for _, leave := range []func(*client){(*client).reset, (*client).halfClose} {
				streams := s.metric("http2_streams_total")
				c := s.dial().send(sent)
				s.awaitMetric("http2_open_connections", 1)
				if sent == preface+settings+upload {
					s.awaitMetric("http2_streams_total", streams+1)
				}
				leave(c)
				s.awaitEmpty()
			}
		}
		s.probe()
	})
}
