package listeners

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// The addresses in these headers are only ever text: every socket is on loopback.
const (
	v1    = "PROXY TCP4 192.0.2.1 192.0.2.9 1111 443\r\n"
	v2    = "\r\n\r\n\x00\r\nQUIT\n\x21\x11\x00\x10\xc0\x00\x02\x01\xc0\x00\x02\x09\x04\x57\x01\xbb\x04\x00\x01x"
	local = "\r\n\r\n\x00\r\nQUIT\n\x20\x00\x00\x00"
	ends  = "192.0.2.1:1111 192.0.2.9:443"
)

var loopback = engine.WithProxyProtocol("127.0.0.0/8")

// prefixed sends a header in the same packet as the first bytes that follow it.
type prefixed struct {
	net.Conn
	header string
}

func (p *prefixed) Write(b []byte) (int, error) {
	_, err := io.WriteString(p.Conn, p.header+string(b))
	p.header = ""
	return len(b), err
}

func dialWith(s *kit.Server, header string, protocols ...string) *kit.Client {
	c := s.Plain().Dial()
	if c.Over(&prefixed{c.TCP, header}); s.Transport.TLS {
		c.Over(tls.Client(c.Conn, kit.Trust(protocols...)))
	}
	return c
}

func TestTheHeadersAddressesHoldForBothProtocols(t *testing.T) {
	across(t, kinds, func(t *testing.T, k kind) {
		s := k.start(t, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
			if ctx.IsTLS() == k.tls && ctx.TLSConnectionState() != nil == k.tls {
				addresses(ctx)
			}
		}}, loopback, engine.WithHTTP2(), engine.WithH2C())
		for _, header := range []string{v1, v2} {
			dialWith(s, header).Send(kit.Get("/")).WantBody(ends).Send(kit.Get("/")).WantBody(ends)

			h2 := h2client.New(dialWith(s, header, "h2").Conn, h2client.Config{})
			reply, err := h2.Get("/").Reply()
			if h2.Close(); err != nil || reply.String() != "200 "+ends {
				t.Errorf("over HTTP/2: %v, %v", reply, err)
			}

			slow := dialWith(s, "")
			for i := range len(header) {
				_, err := io.WriteString(slow.TCP, header[i:i+1])
				kit.Check(t, err)
				time.Sleep(time.Millisecond)
			}
			slow.Send(kit.Get("/")).WantBody(ends)
		}
		for _, header := range []string{local, "PROXY UNKNOWN\r\n"} {
			c := dialWith(s, header)
			c.Send(kit.Get("/")).WantBody(fmt.Sprint(c.LocalAddr(), " ", c.RemoteAddr()))
		}
	})
}

func TestHooksQuotasAndTheLogSeeOnlyTheClient(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		states := new(kit.Log)
		s := tr.Start(t, &fasthttp.Server{Handler: hello, MaxConnsPerIP: 1, ConnState: func(c net.Conn, state fasthttp.ConnState) {
			states.Printf("%v %v", c.RemoteAddr(), state)
		}}, loopback)
		s.Plain().Dial().HalfClose().Rest() // as a balancer's health check does
		first := dialWith(s, v1).Send(kit.Get("/")).WantBody("hello")
		if second := dialWith(s, v2); second.TrySend(kit.Get("/")) == nil {
			second.Want(fasthttp.StatusTooManyRequests)
		}
		kit.Eventually(t, "the second is turned away", s.Log.Has(`msg="connection turned away" server=default remote=192.0.2.1:1111`))
		first.Reset()
		kit.Eventually(t, "the first closes", states.Has("closed"))
		if got, want := strings.ReplaceAll(states.String(), "192.0.2.1:1111 ", ""), "new\nactive\nidle\nclosed"; got != want {
			t.Errorf("ConnState saw %q", states)
		}
		for i := range 3 { // other clients of the same balancer
			dialWith(s, fmt.Sprintf("PROXY TCP6 2001:db8::%d ::1 1 2\r\n", i)).Send(kit.Get("/")).WantBody("hello")
		}
	})
}

func TestAConnectionWithNoGoodHeaderIsClosedUnserved(t *testing.T) {
	across(t, kinds, func(t *testing.T, k kind) {
		s := k.start(t, &fasthttp.Server{Handler: func(*fasthttp.RequestCtx) { t.Error("the handler ran") }}, loopback)
		refused := func(input, logged string) {
			t.Helper()
			if got := s.Plain().Dial().Send(input).Rest(); got != "" {
				t.Errorf("%q got %q", input, got)
			}
			kit.Eventually(t, logged, s.Log.Has(logged))
		}
		refused(kit.Get("/"), "does not begin with a PROXY header")
		refused("PROXY TCP4 a b c d\r\n"+kit.Get("/"), "malformed")
		refused("PROXY "+strings.Repeat("x", 200), "too long")
		s.AwaitMetric(kit.ClosedFor("protocol_error"), 3)

		kit.Check(t, s.Reconfigure(loopback, engine.WithHandshakeTimeout(200*time.Millisecond)))
		s.Plain().Dial()
		s.Plain().Dial().Send(local[:14]+"\x30\x00").KeepSending("x", 20*time.Millisecond)
		s.AwaitMetric(kit.ClosedFor("read_timeout"), 2)

		kit.Check(t, s.Reconfigure(engine.WithProxyProtocol("192.0.2.0/24", "unix")))
		c := s.Plain().Dial()
		_ = c.TrySend(v1 + kit.Get("/"))
		if got := c.Rest(); got != "" {
			t.Errorf("an untrusted peer got %q", got)
		}
		kit.Eventually(t, "the log says why", s.Log.Has("not among those trusted"))
	})
}

func TestUnixPeersAreTrustedOnlyByName(t *testing.T) {
	t.Parallel()
	ln := listenUnix(t)
	s := serve(t, ln, &fasthttp.Server{Handler: addresses}, engine.WithProxyProtocol("unix"))
	dialUnix(t, ln).Send(v2 + kit.Get("/")).WantBody(ends)
	kit.Check(t, s.Reconfigure(engine.WithProxyProtocol("0.0.0.0/0", "::/0")))
	dialUnix(t, ln).Rest()
	s.AwaitMetric(kit.ClosedFor("rejected"), 1)
	if err := s.Reconfigure(engine.WithProxyProtocol("balancer")); err == nil || !strings.Contains(err.Error(), `"balancer"`) {
		t.Errorf("a name was taken for an address: %v", err)
	}
}
