//go:build linux

package faults

import (
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// A dripper writes a piece at a time, with a pause after each.
type dripper struct {
	net.Conn
	piece int
	pause time.Duration
}

func (d *dripper) Write(p []byte) (int, error) {
	if d.pause == 0 {
		return d.Conn.Write(p)
	}
	for i := 0; i < len(p); i += d.piece {
		if _, err := d.Conn.Write(p[i:min(i+d.piece, len(p))]); err != nil {
			return i, err
		}
		time.Sleep(d.pause)
	}
	return len(p), nil
}

// beneath puts the dripper under any TLS, so that records are cut up too.
func (d *dripper) beneath(nc net.Conn) net.Conn {
	d.Conn = nc
	return d
}

func TestRequestsSentAByteAtATimeAreServed(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		for _, streamed := range []bool{false, true} {
			s := start(t, tr, &fasthttp.Server{StreamRequestBody: streamed}, engine.WithHandshakeTimeout(kit.Patience))
			c, blank := s.DialThrough((&dripper{piece: 1, pause: 10 * time.Microsecond}).beneath), "\r\n"
			if tr.HTTP2 {
				blank = ""
			}
			c.Send(kit.Get("/say?first") + kit.Post("/echo", "second") + blank +
				kit.Head("POST", "/echo", kit.Chunked, "Trailer: Sum") + "2;x=y\r\nth\r\n3\r\nird\r\n0\r\nSum: 5\r\n\r\n" +
				postChunks("/say?fourth", "left unread", 4) + kit.Get("/say?fifth"))
			c.WantBody("first").WantBody("second").WantBody("third").WantBody("fourth").WantBody("fifth")
		}
	})
}

func TestSlowBodiesCannotHoldEveryAdmission(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		kit.Check(t, s.gate.SetMaxRequests(1))
		slow := s.Dial().Send(kit.Declare("/echo", mib, kit.Expect))
		slow.Want(http.StatusContinue)
		slow.KeepSending("a", 20*time.Millisecond)
		kit.Eventually(t, "the upload loses its admission", func() bool { return s.gate.InFlight() == 0 })
		probe(s.Endpoint)
	})
}

func TestTricklingDoesNotExtendTheTimeForAHead(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		c := s.Dial().Send(kit.Get("/say")).WantBody("")
		kit.Check(t, s.Reconfigure(engine.WithHeadTimeout(200*time.Millisecond)))
		c.Send("GET / HTTP/1.1\r\nCookie: ").KeepSending("a", 10*time.Millisecond)
		c.WantLast(http.StatusRequestTimeout)
	})
}

func TestTricklingDoesNotExtendTheTimeForAHandshake(t *testing.T) {
	kit.Across(t, kit.Encrypted, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithHandshakeTimeout(200*time.Millisecond))
		c := s.Plain().Dial().Send("\x16\x03\x01\x3f\x00")
		c.KeepSending("\x01", 10*time.Millisecond)
		c.Rest()
	})
}

// Neither blank lines nor a part of a TLS record is a request, so they must not
// make a connection look as if it had just been used.
func TestTricklingNoRequestDoesNotKeepAConnection(t *testing.T) {
	const limit = 500 * time.Millisecond
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		d := &dripper{piece: 1}
		c := s.DialThrough(d.beneath)
		c.Send(kit.Get("/say")).WantBody("")
		kit.Check(t, s.Reconfigure(engine.WithHeadTimeout(limit), engine.WithIdleTimeout(limit)))
		if d.pause = 20 * time.Millisecond; tr.TLS {
			c.KeepSending(filler(16*kib), 0)
		} else {
			c.KeepSending("\r\n", 0)
		}
		kit.Check(t, c.SetReadDeadline(time.Now().Add(kit.Patience/2))) // before the first record is whole
		c.Rest()
	})
}

func TestTricklingDoesNotKeepAnHTTP2Connection(t *testing.T) {
	const limit = 300 * time.Millisecond
	cases := map[string]struct {
		timeout         engine.Option
		start, repeated string
	}{
		"a header block": {engine.WithHeadTimeout(limit), frame(http2.FrameHeaders, 0, 3, headBlock("GET", "/")), frame(http2.FrameContinuation, 0, 3, block("a", "b"))},
		"HEADERS":        {engine.WithHeadTimeout(limit), frame(http2.FrameHeaders, 0, 3, filler(16*kib))[:9], "\x82"},
		"PINGs":          {engine.WithIdleTimeout(limit), "", pingFrame},
		"another frame":  {engine.WithIdleTimeout(limit), frame(0xff, 0, 0, filler(16*kib))[:9], "a"},
	}
	kit.Across(t, kit.HTTP2, func(t *testing.T, tr kit.Transport) {
		var clients []*kit.Client
		for _, trickle := range cases {
			s := start(t, tr, &fasthttp.Server{}, engine.WithHeadTimeout(0), engine.WithIdleTimeout(0))
			c := s.DialRaw(nil).Send(preface(kib) + getFrame(1, "/say"))
			s.AwaitMetric(kit.Streams, 1)
			kit.Check(t, s.Reconfigure(trickle.timeout))
			clients = append(clients, c.Send(trickle.start).KeepSending(trickle.repeated, limit/3))
		}
		for _, c := range clients {
			kit.Check(t, c.SetReadDeadline(time.Now().Add(kit.Patience/2))) // before any budget of frames is spent
			c.Rest()
		}
	})
}
