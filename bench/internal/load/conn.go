// Package load holds the benchmark's clients: wrk and h2load for throughput, and
// Go clients for what those cannot do. None of them ever retries a request.
package load

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/fastserve/fastserve/bench/internal/serve"
)

// Endpoint is a server to connect to.
type Endpoint struct {
	Addr    string
	TLS     *tls.Config   // nil for plain HTTP
	HTTP2   bool          // Check, Crowd and Client speak HTTP/2: by ALPN, or without TLS by prior knowledge
	Timeout time.Duration // for connecting, and for each reply; 0 means 10 s
}

// URL returns the URL of a path on the endpoint.
func (e Endpoint) URL(path string) string { return e.scheme() + "://" + e.Addr + path }

func (e Endpoint) scheme() string {
	if e.TLS != nil {
		return "https"
	}
	return "http"
}

func (e Endpoint) timeout() time.Duration { return cmp.Or(e.Timeout, 10*time.Second) }

// Request is a request and the reply that it must get. It is a POST if it has a body.
type Request struct {
	Path    string
	Headers []string // "Name: value"
	Body    string

	WantType, WantBody string
}

// Plaintext is the smallest request, which every peer answers.
var Plaintext = Request{Path: "/plaintext", WantType: serve.PlainText, WantBody: serve.Hello}

// Item returns the nth of many requests with different paths, which all get Plaintext's reply.
func Item(n int) Request {
	r := Plaintext
	r.Path = fmt.Sprintf("%s%d/photo-%08x.webp?width=%d", serve.Items, n, uint32(n)*2654435761, 100+n%900)
	return r
}

// Echo returns a request that the server answers with its own body.
func Echo(body string) Request {
	return Request{Path: "/echo", Body: body, WantType: serve.Binary, WantBody: body}
}

// Sleep returns a request whose handler sleeps.
func Sleep(ms int) Request {
	return Request{Path: fmt.Sprint("/sleep?ms=", ms), WantType: serve.PlainText, WantBody: fmt.Sprintf(serve.Slept, ms)}
}

// Closing returns the request with a header that asks the server to close the connection.
func (r Request) Closing() Request {
	r.Headers = append([]string{"Connection: close"}, r.Headers...)
	return r
}

func (r Request) method() string {
	if r.Body != "" {
		return http.MethodPost
	}
	return http.MethodGet
}

// Bytes returns the request as HTTP/1.1 sends it.
func (r Request) Bytes() []byte {
	var length string
	if r.Body != "" {
		length = fmt.Sprintf("Content-Length: %d\r\n", len(r.Body))
	}
	b := fmt.Appendf(nil, "%s %s HTTP/1.1\r\nHost: localhost\r\n%s", r.method(), r.Path, length)
	for _, h := range r.Headers {
		b = append(append(b, h...), "\r\n"...)
	}
	return append(append(b, "\r\n"...), r.Body...)
}

// Reply is a whole reply.
type Reply struct {
	Status int
	Header http.Header
	Body   string
	Close  bool // the server will close the connection
}

// Verify returns an error unless the reply is the one that the request must get.
func (r Request) Verify(reply Reply) error {
	mediaType := func(s string) string { s, _, _ = strings.Cut(s, ";"); return s }
	switch got := reply.Header.Get("Content-Type"); {
	case reply.Status != http.StatusOK:
		return fmt.Errorf("%s: status %d, body %.80q", r.Path, reply.Status, reply.Body)
	case reply.Body != r.WantBody:
		return fmt.Errorf("%s: got %d bytes %.40q, want %d bytes %.40q", r.Path, len(reply.Body), reply.Body, len(r.WantBody), r.WantBody)
	case mediaType(got) != mediaType(r.WantType):
		return fmt.Errorf("%s: Content-Type is %q, want %q", r.Path, got, r.WantType)
	case reply.Header.Get("Date") == "":
		return fmt.Errorf("%s: the reply has no Date", r.Path)
	}
	return nil
}

// Conn is one client connection. Receive and Do speak HTTP/1.1.
type Conn struct {
	net.Conn
	timeout time.Duration
	in      *bufio.Reader // nil while nothing is buffered, so that a crowd of connections stays small
}

var readers = sync.Pool{New: func() any { return bufio.NewReader(nil) }}

// Dial connects to the endpoint.
func (e Endpoint) Dial() (*Conn, error) { return e.dial(net.Dialer{}) }

func (e Endpoint) dial(d net.Dialer) (*Conn, error) {
	d.Timeout = e.timeout()
	c, err := d.Dial("tcp", e.Addr)
	if err != nil {
		return nil, err
	}
	if e.TLS != nil {
		if e.HTTP2 {
			e.TLS = e.TLS.Clone()
			e.TLS.NextProtos = []string{"h2"}
		}
		c = tls.Client(c, e.TLS) // the first write shakes hands, under its deadline
	}
	return &Conn{Conn: c, timeout: d.Timeout}, nil
}

// Send writes bytes and starts the timeout for their replies.
func (c *Conn) Send(b []byte) error {
	if err := c.SetDeadline(time.Now().Add(c.timeout)); err != nil {
		return err
	}
	_, err := c.Write(b)
	return err
}

// Receive reads the next reply.
func (c *Conn) Receive() (Reply, error) {
	if c.in == nil {
		c.in = readers.Get().(*bufio.Reader)
		c.in.Reset(c.Conn)
	}
	resp, err := http.ReadResponse(c.in, nil)
	if err != nil {
		return Reply{}, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && c.in.Buffered() == 0 {
		readers.Put(c.in)
		c.in = nil
	}
	return Reply{resp.StatusCode, resp.Header, string(body), resp.Close}, err
}

// Do sends a request and verifies its reply.
func (c *Conn) Do(r Request) (Reply, error) {
	if err := c.Send(r.Bytes()); err != nil {
		return Reply{}, err
	}
	reply, err := c.Receive()
	if err != nil {
		return Reply{}, err
	}
	return reply, r.Verify(reply)
}

// Reset closes the connection with a TCP reset, which leaves no port in TIME_WAIT.
func (c *Conn) Reset() {
	raw := c.Conn
	if t, ok := raw.(*tls.Conn); ok {
		raw = t.NetConn()
	}
	_ = raw.(*net.TCPConn).SetLinger(0) // fails only if it is closed already
	raw.Close()
}

// Check sends a request depth times in one write, on a new connection, and verifies every reply.
// Over HTTP/2 it sends the request once.
func (e Endpoint) Check(r Request, depth int) error {
	c, err := e.Dial()
	if err != nil {
		return err
	}
	defer c.Close()
	return e.open(c, r, depth)
}

// open makes the first requests of a connection.
func (e Endpoint) open(c *Conn, r Request, depth int) error {
	if e.HTTP2 {
		return c.openHTTP2(e, r)
	}
	if err := c.Send(bytes.Repeat(r.Bytes(), depth)); err != nil {
		return err
	}
	for range depth {
		reply, err := c.Receive()
		if err != nil {
			return err
		}
		if err := r.Verify(reply); err != nil {
			return err
		}
	}
	return nil
}
