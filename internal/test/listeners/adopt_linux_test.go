package listeners

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestWaitingConnectionsHoldNoGoroutineUnlessTheSocketIsHidden(t *testing.T) {
	const clients = 60
	for _, k := range kinds {
		t.Run(k.name, func(t *testing.T) {
			base := func() *fasthttp.Server {
				return &fasthttp.Server{Handler: hello, MaxIdleWorkerDuration: time.Millisecond}
			}
			direct := k.start(t, base())
			balanced := k.start(t, base(), loopback, engine.WithHandshakeTimeout(0))
			before := runtime.NumGoroutine()
			for range clients {
				direct.Dial()
				direct.Dial().Send(kit.Get("/")).WantBody("hello")
				balanced.Plain().Dial().Send("PROXY TCP4 192.")
			}
			direct.AwaitMetric(kit.IdleConns, 2*clients)
			balanced.AwaitMetric(kit.IdleConns, clients)
			kit.Eventually(t, "the goroutines are as expected", func() bool { return runtime.NumGoroutine()-before > clients/2 == k.hidden })
			if said := strings.Count(direct.Log.String(), "remedy="); said > 1 || said == 1 != k.hidden {
				t.Errorf("the log: %s", direct.Log)
			}
		})
	}
}

func TestHandlersGetTheListenersOwnConnection(t *testing.T) {
	t.Parallel()
	describe := func() *fasthttp.Server {
		return &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
			if fmt.Fprintf(ctx, "%T", ctx.Conn()); ctx.IsTLS() {
				fmt.Fprintf(ctx, " %T", ctx.Conn().(*tls.Conn).NetConn())
			}
		}}
	}
	adopted.start(t, describe()).Dial().Send(kit.Get("/")).WantBody("*net.TCPConn")
	adoptedTLS.start(t, describe()).Dial().Send(kit.Get("/")).WantBody("*tls.Conn *net.TCPConn")
	ln := listenUnix(t)
	serve(t, own(ln), describe())
	dialUnix(t, ln).Send(kit.Get("/")).WantBody("*net.UnixConn")
}

func TestAListenersOwnTLSChoosesTheProtocol(t *testing.T) {
	t.Parallel()
	k := kind{tls: true, wrap: func(ln net.Listener) net.Listener { return tls.NewListener(ln, serverTLS("http/1.1")) }}
	c := k.start(t, &fasthttp.Server{Handler: hello}, engine.WithHTTP2()).Dial("h2", "http/1.1")
	c.Send(kit.Get("/")).WantBody("hello")
	if got := c.Conn.(*tls.Conn).ConnectionState().NegotiatedProtocol; got != "http/1.1" {
		t.Errorf("ALPN chose %q", got)
	}
}

// corked holds what is written, so that several TLS records arrive together.
type corked struct {
	net.Conn
	held *strings.Builder
}

func (c *corked) Write(p []byte) (int, error) {
	if c.held != nil {
		return c.held.Write(p)
	}
	return c.Conn.Write(p)
}

func TestRecordsThatTLSHasReadAheadAreServed(t *testing.T) {
	across(t, []kind{plainTLS, adoptedTLS}, func(t *testing.T, k kind) {
		c := k.start(t, &fasthttp.Server{Handler: hello}).Plain().Dial()
		wire := &corked{Conn: c.TCP}
		c.Over(tls.Client(wire, kit.Trust())).Send(kit.Get("/")).WantBody("hello")
		wire.held = new(strings.Builder)
		for range 50 {
			c.Send(kit.Get("/"))
		}
		_, err := io.WriteString(c.TCP, wire.held.String())
		kit.Check(t, err)
		for range 50 {
			c.WantBody("hello")
		}
	})
}

func TestAConnectionThatItsListenerClosesLeavesItsDescriptorToTheNext(t *testing.T) {
	opened := make(chan net.Conn, 2)
	s := adopted.start(t, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
		if ctx.ConnRequestNum() == 1 {
			opened <- ctx.Conn()
		}
	}}, engine.WithMaxConnections(2))
	s.Dial().Send(kit.Get("/")).Want(200)
	s.AwaitMetric(kit.IdleConns, 1)
	// The client's socket is made first, so that the server's gets the freed number.
	first := <-opened
	dialer := net.Dialer{Control: func(string, string, syscall.RawConn) error { return first.Close() }}
	nc, err := dialer.Dial("tcp", s.Addr)
	kit.Check(t, err)
	defer nc.Close()
	second := kit.NewClient(t, nc)
	second.Send(kit.Get("/")).Want(200)
	s.Dial().Send(kit.Get("/")).Want(200) // which evicts the first
	second.Send(kit.Get("/")).Want(200)
}

func TestAHooksDeadlineOnTheListenersOwnConnectionEndsTheWaitForABody(t *testing.T) {
	across(t, []kind{adopted, adoptedTLS}, func(t *testing.T, k kind) {
		c := k.start(t, &fasthttp.Server{Handler: hello, ExpectHandler: func(ctx *fasthttp.RequestCtx) int {
			_ = ctx.Conn().SetReadDeadline(time.Now().Add(50 * time.Millisecond))
			return fasthttp.StatusContinue
		}}, engine.WithReadTimeout(0)).Dial().Send(kit.Declare("/", 1, kit.Expect))
		c.Want(fasthttp.StatusContinue)
		c.Want(fasthttp.StatusRequestTimeout)
	})
}

func TestTheListenersOwnConnectionEndsABlockedRead(t *testing.T) {
	across(t, []kind{adopted, adoptedTLS}, func(t *testing.T, k kind) {
		failed := make(chan error)
		s := k.start(t, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
			beneath := ctx.Conn()
			ctx.Hijack(func(c net.Conn) {
				_ = beneath.SetReadDeadline(time.Now().Add(50 * time.Millisecond))
				_, err := c.Read(make([]byte, 1))
				failed <- err
			})
		}})
		s.Dial().Send(kit.Get("/"))
		if err := kit.Receive(t, failed); !kit.IsTimeout(err) {
			t.Errorf("the read ended with %v", err)
		}
	})
}
