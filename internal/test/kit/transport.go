package kit

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"sync"
	"testing"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

// A Transport is a way for connections to reach the engine.
type Transport struct {
	Name    string
	Wrapped bool // the listener hides its descriptor, so the engine cannot poll it
	Adopted bool // the listener is of another type, but returns plain connections
	TLS     bool

	// Over HTTP2, a client that is not asked for a reply stalls it by giving no more
	// credit. If it is Deaf it gives ample credit, and stops reading its socket.
	HTTP2, Deaf bool
}

// The transports, and the sets of them that tests run on.
var (
	Polled     = Transport{Name: "polled"}
	Wrapped    = Transport{Name: "wrapped", Wrapped: true}
	PolledTLS  = Transport{Name: "polled+tls", TLS: true}
	WrappedTLS = Transport{Name: "wrapped+tls", Wrapped: true, TLS: true}
	Adopted    = Transport{Name: "adopted", Adopted: true}

	Cleartext  = []Transport{Polled, Adopted, Wrapped}
	Encrypted  = []Transport{PolledTLS, WrappedTLS}
	Transports = []Transport{Polled, Adopted, Wrapped, PolledTLS, WrappedTLS}

	HTTP2      = overHTTP2(false, Transports...)
	Deaf       = overHTTP2(true, Polled, Wrapped, PolledTLS)
	Everywhere = slices.Concat(Transports, HTTP2)

	// Distinct has each kind of socket, TLS and protocol, but not every combination of them.
	// It is for tests that move megabytes or open many connections.
	Distinct = slices.Concat([]Transport{Polled, Wrapped, PolledTLS}, overHTTP2(false, Polled, WrappedTLS))
)

func overHTTP2(deaf bool, transports ...Transport) (over []Transport) {
	for _, tr := range transports {
		if tr.Name, tr.HTTP2, tr.Deaf = tr.Name+"+h2", true, deaf; deaf {
			tr.Name += "+deaf"
		}
		over = append(over, tr)
	}
	return over
}

// InTurn runs a test on each transport with the process to itself.
func InTurn(t *testing.T, transports []Transport, test func(*testing.T, Transport)) {
	for _, tr := range transports {
		t.Run(tr.Name, func(t *testing.T) { test(t, tr) })
	}
}

// Across runs a test on each transport, alongside other tests.
func Across(t *testing.T, transports []Transport, test func(*testing.T, Transport)) {
	t.Parallel()
	Apart(t, transports, test)
}

// Apart runs a test on all the transports at once, but alongside no other test. It is for
// one that must act within a timeout: behind tests that compute, on a busy machine, a
// goroutine can wait seconds for its turn.
func Apart(t *testing.T, transports []Transport, test func(*testing.T, Transport)) {
	InTurn(t, transports, func(t *testing.T, tr Transport) {
		t.Parallel()
		test(t, tr)
	})
}

// Serve serves ln by way of the transport.
func (tr Transport) Serve(s *engine.Server, ln net.Listener) error {
	if tr.Wrapped {
		ln = Hide(ln)
	}
	if tr.Adopted {
		ln = struct{ net.Listener }{ln}
	}
	if tr.TLS {
		return s.ServeTLSEmbed(ln, testcert.Cert, testcert.Key)
	}
	return s.Serve(ln)
}

// Hide returns a listener whose TCP connections are of a type that the engine does not
// know, so that it cannot adopt them.
func Hide(ln net.Listener) net.Listener { return hidingListener{ln} }

// A HiddenConn is a connection from [Hide].
type HiddenConn struct{ *net.TCPConn }

type hidingListener struct{ net.Listener }

func (l hidingListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if tcp, ok := c.(*net.TCPConn); ok {
		return HiddenConn{tcp}, err
	}
	return c, err
}

const (
	// SocketBuffer is asked for on both ends in both directions, so that on Linux how
	// much the kernel hides of a stall does not depend on the machine's settings.
	SocketBuffer = 128 << 10

	// BeyondKernel is more than a connection's socket buffers can hold.
	BeyondKernel = 1 << 20
)

// Listen returns a listener on a free loopback port.
func Listen() (net.Listener, error) {
	config := net.ListenConfig{Control: fixBuffers}
	config.SetMultipathTCP(false)
	return config.Listen(context.Background(), "tcp", "127.0.0.1:0")
}

// An Endpoint is where one of a test's listeners is.
type Endpoint struct {
	T         *testing.T
	Transport Transport
	Addr      string
}

// Plain returns the same endpoint for a client that leaves out TLS.
func (e Endpoint) Plain() Endpoint { return Endpoint{e.T, Polled, e.Addr} }

// trust has a key exchange that is quick, and short on the wire.
var trust = func() *tls.Config {
	config := testcert.ClientConfig()
	config.CurvePreferences = []tls.CurveID{tls.CurveP256}
	return config
}()

// Trust returns the configuration of a TLS client that offers the given protocols.
func Trust(protocols ...string) *tls.Config {
	config := trust.Clone()
	config.NextProtos = protocols
	return config
}

// Connect returns a client that offers the given protocols by ALPN. It leaves any
// TLS handshake to the first read or write, and closing to the caller.
func (e Endpoint) Connect(protocols ...string) (*Client, error) {
	nc, err := (&net.Dialer{Control: fixBuffers, Timeout: Patience}).Dial("tcp", e.Addr)
	if err != nil {
		return nil, err
	}
	c := NewClient(e.T, nc)
	if e.Transport.TLS {
		c.Over(tls.Client(nc, Trust(protocols...)))
	}
	return c, nil
}

// Dial is Connect for a client that is reset when the test ends. On an HTTP/2 transport
// it sends each HTTP/1 request that it is given as a stream.
func (e Endpoint) Dial(protocols ...string) *Client {
	e.T.Helper()
	return e.dial(nil, protocols...)
}

// DialThrough is Dial with something of the test's between the socket and any TLS.
func (e Endpoint) DialThrough(wrap func(net.Conn) net.Conn) *Client {
	e.T.Helper()
	return e.dial(wrap)
}

func (e Endpoint) dial(wrap func(net.Conn) net.Conn, protocols ...string) *Client {
	e.T.Helper()
	if !e.Transport.HTTP2 {
		return e.dialRaw(wrap, protocols...)
	}
	v := &valve{deaf: e.Transport.Deaf, changed: sync.NewCond(new(sync.Mutex))}
	c := e.DialRaw(func(nc net.Conn) net.Conn {
		if v.Conn = nc; wrap != nil {
			v.Conn = wrap(nc)
		}
		return v
	})
	c.http2 = newTranslator(c.Conn, v)
	e.T.Cleanup(func() {
		if err := c.Frames().State().Err; errors.Is(err, h2client.ErrViolation) {
			e.T.Error(err)
		}
	})
	return c.Over(c.http2)
}

// DialRaw is DialThrough for a test that writes HTTP/2 frames itself. wrap may be nil.
func (e Endpoint) DialRaw(wrap func(net.Conn) net.Conn) *Client {
	e.T.Helper()
	return e.dialRaw(wrap, "h2")
}

func (e Endpoint) dialRaw(wrap func(net.Conn) net.Conn, protocols ...string) *Client {
	e.T.Helper()
	c, err := e.Plain().Connect()
	Check(e.T, err)
	e.T.Cleanup(c.Reset)
	if wrap != nil {
		c.Over(wrap(c.Conn))
	}
	if e.Transport.TLS {
		c.Over(tls.Client(c.Conn, Trust(protocols...)))
	}
	return c
}
