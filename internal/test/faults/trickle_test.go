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
func (e endpoint) dialDripping(pause time.Duration) (*client, *dripper) {
	c := e.dial()
	d := &dripper{c.tcp, pause}
	if c.Conn = d; e.transport.secure() {
		c.Conn = tls.Client(d, trust)
	}
	c.replies.Reset(c.Conn)
	return c, d
}

// keepSending repeats text in the background until the connection or the test ends.
func (c *client) keepSending(text string, pause time.Duration) {
	sending := background(func() {
		for c.write(text) == nil {
			time.Sleep(pause)
		}
	})
	c.t.Cleanup(func() { c.reset(); <-sending })
}

func TestRequestsSentAByteAtATimeAreServed(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		for _, streamed := range []bool{false, true} {
			s := start(t, tr, &fasthttp.Server{StreamRequestBody: streamed}, engine.WithHandshakeTimeout(patience))
			c, _ := s.dialDripping(10 * time.Microsecond)
			c.send(get("/say?first") + post("/echo", "second") + "\r\n" +
				request("POST", "/echo", chunked, "Trailer: Sum") + "2;x=y\r\nth\r\n3\r\nird\r\n0\r\nSum: 5\r\n\r\n" +
				postChunks("/say?fourth", "left unread", 4) + get("/say?fifth"))
			c.wantBody("first").wantBody("second").wantBody("third").wantBody("fourth").wantBody("fifth")
		}
	})
}

func TestSlowBodiesCannotHoldEveryAdmission(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{})
		check(t, s.gate.SetMaxRequests(1))
		slow := s.dial().send(declare("/echo", mib, "Expect: 100-continue"))
		slow.want(http.StatusContinue)
		slow.keepSending("a", 20*time.Millisecond)
		await(t, "the upload loses its admission", func() bool { return s.gate.InFlight() == 0 })
		s.probe()
	})
}

func TestTricklingDoesNotExtendTheTimeForAHead(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{})
		c := s.dial().send(get("/say")).wantBody("")
		check(t, s.Reconfigure(engine.WithHeadTimeout(200*time.Millisecond)))
		c.send("GET / HTTP/1.1\r\nCookie: ").keepSending("a", 10*time.Millisecond)
		c.wantLast(http.StatusRequestTimeout)
	})
}

func TestTricklingDoesNotExtendTheTimeForAHandshake(t *testing.T) {
	across(t, []transport{epollTLS, wrappedTLS}, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithHandshakeTimeout(200*time.Millisecond))
		c := endpoint{t, epoll, s.addr}.dial().send("\x16\x03\x01\x3f\x00")
		c.keepSending("\x01", 10*time.Millisecond)
		c.wantCut()
	})
}

// Neither blank lines nor a part of a TLS record is a request, so they must not
// make a connection look as if it had just been used.
func TestTricklingNoRequestDoesNotKeepAConnection(t *testing.T) {
	const limit = 500 * time.Millisecond
	across(t, allTransports, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{})
		c, d := s.dialDripping(0)
		c.send(get("/say")).wantBody("")
		check(t, s.Reconfigure(engine.WithHeadTimeout(limit), engine.WithIdleTimeout(limit)))
		if d.pause = 20 * time.Millisecond; tr.secure() {
			c.keepSending(filler(16*kib), 0)
		} else {
			c.keepSending("\r\n", 0)
		}
		check(t, c.SetReadDeadline(time.Now().Add(patience/2))) // before the first record is whole
		c.wantCut()
	})
}
