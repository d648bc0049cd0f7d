//go:build linux

package faults

import (
	"crypto/tls"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// A dripper writes one byte at a time, with a pause after each.
type dripper struct {
	net.Conn
	pause time.Duration
}

func (d *dripper) Write(p []byte) (int, error) {
	if d.pause == 0 {
		return d.Conn.Write(p)
	}
	for i := range p {
		if _, err := d.Conn.Write(p[i : i+1]); err != nil {
			return i, err
		}
		time.Sleep(d.pause)
	}
	return len(p), nil
}

// dialDripping puts the dripper beneath any TLS, so that records are cut up too.
func dialDripping(e kit.Endpoint, pause time.Duration) (*kit.Client, *dripper) {
	c := e.Dial()
	d := &dripper{c.TCP, pause}
	if c.Over(d); e.Transport.TLS {
		c.Over(tls.Client(d, kit.Trust()))
	}
	return c, d
}

func TestRequestsSentAByteAtATimeAreServed(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		for _, streamed := range []bool{false, true} {
			s := start(t, tr, &fasthttp.Server{StreamRequestBody: streamed}, engine.WithHandshakeTimeout(kit.Patience))
			c, _ := dialDripping(s.Endpoint, 10*time.Microsecond)
			c.Send(kit.Get("/say?first") + kit.Post("/echo", "second") + "\r\n" +
				kit.Head("POST", "/echo", kit.Chunked, "Trailer: Sum") + "2;x=y\r\nth\r\n3\r\nird\r\n0\r\nSum: 5\r\n\r\n" +
				postChunks("/say?fourth", "left unread", 4) + kit.Get("/say?fifth"))
			c.WantBody("first").WantBody("second").WantBody("third").WantBody("fourth").WantBody("fifth")
		}
	})
}

func TestSlowBodiesCannotHoldEveryAdmission(t *testing.T) {
	kit.Across(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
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
		c, d := dialDripping(s.Endpoint, 0)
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
