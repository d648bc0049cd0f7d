package overload

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/valyala/fasthttp"
)

// A conn is one of a gateway's connections.
type conn interface {
	io.Closer
	reserve() bool // reports whether it can take another request
	get(ctx context.Context, path string, deadline time.Time) (status int, err error)
}

// An http1Conn does without net/http's client, which would take most of a CPU at the highest rates.
type http1Conn struct {
	net.Conn
	in     *bufio.Reader
	closed bool
}

func (c *http1Conn) reserve() bool { return !c.closed }

func (c *http1Conn) get(_ context.Context, path string, deadline time.Time) (int, error) {
	reply := fasthttp.AcquireResponse()
	defer fasthttp.ReleaseResponse(reply)
	_ = c.SetDeadline(deadline) // if it fails, so does the write
	_, err := io.WriteString(c, "GET "+path+" HTTP/1.1\r\nHost: localhost\r\n\r\n")
	if err == nil {
		err = reply.Read(c.in)
	}
	if c.closed = err != nil || reply.ConnectionClose(); c.closed {
		c.Close()
	}
	return reply.StatusCode(), err
}

type http2Conn struct{ *http.ClientConn }

func newHTTP2Conn(ctx context.Context, socket net.Conn) (conn, error) {
	transport := http.Transport{
		DialContext: func(context.Context, string, string) (net.Conn, error) { return socket, nil },
		Protocols:   new(http.Protocols),
	}
	transport.Protocols.SetUnencryptedHTTP2(true)
	c, err := transport.NewClientConn(ctx, "http", socket.RemoteAddr().String())
	return http2Conn{c}, err
}

func (c http2Conn) reserve() bool { return c.Reserve() == nil }

func (c http2Conn) get(ctx context.Context, path string, deadline time.Time) (int, error) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://localhost"+path, nil)
	if err != nil {
		return 0, err
	}
	reply, err := c.RoundTrip(request)
	if err != nil {
		return 0, err
	}
	defer reply.Body.Close()
	_, err = io.Copy(io.Discard, reply.Body)
	return reply.StatusCode, err
}
