package kit

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/fastserve/fastserve/internal/failure"
	"github.com/fastserve/fastserve/internal/test/h2client"
)

// A Client is one connection that sends exactly what it is told to, and reads the
// replies. A method that returns no error ends the test on one.
type Client struct {
	net.Conn // TCP, or what is on top of it
	T        *testing.T
	TCP      *net.TCPConn // nil on any other kind of connection
	In       *bufio.Reader

	http2 *translator // on an HTTP/2 transport
}

// NewClient returns a client on nc.
func NewClient(t *testing.T, nc net.Conn) *Client {
	_ = nc.SetDeadline(time.Now().Add(2 * Patience))
	tcp, _ := nc.(*net.TCPConn)
	return (&Client{T: t, TCP: tcp}).Over(nc)
}

// Over replaces the connection that the client speaks through.
func (c *Client) Over(nc net.Conn) *Client {
	c.Conn, c.In = nc, bufio.NewReaderSize(nc, 512)
	return c
}

// TrySend writes text.
func (c *Client) TrySend(text string) error {
	_, err := io.WriteString(c.Conn, text)
	return err
}

// Send writes text.
func (c *Client) Send(text string) *Client {
	c.T.Helper()
	Check(c.T, c.TrySend(text))
	return c
}

// Reset ends the connection with a TCP reset.
func (c *Client) Reset() {
	_ = c.TCP.SetLinger(0)
	if c.TCP.Close(); c.http2 != nil {
		c.http2.Close()
	}
}

// Frames returns the HTTP/2 connection beneath a client on an HTTP/2 transport.
func (c *Client) Frames() *h2client.Conn { return c.http2.frames }

func closeWrite(nc net.Conn) {
	if half, ok := nc.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite()
	}
}

// HalfClose ends the client's output, if the server has not ended the connection.
func (c *Client) HalfClose() *Client {
	closeWrite(c.Conn)
	closeWrite(c.TCP)
	return c
}

// A Reply is a response with its body read.
type Reply struct {
	*http.Response
	Text string
}

// Whole reads the body of a response, unless there is an error in its place.
func Whole(response *http.Response, err error) (Reply, error) {
	if err != nil {
		return Reply{}, err
	}
	defer response.Body.Close()
	var body bytes.Buffer // of the right size, since copying is slow under the race detector
	body.Grow(int(min(max(response.ContentLength, 0), 8*BeyondKernel)) + bytes.MinRead)
	_, err = body.ReadFrom(response.Body)
	return Reply{response, body.String()}, err
}

// TryReply reads a reply.
func (c *Client) TryReply() (Reply, error) {
	if c.http2 != nil {
		return c.http2.reply()
	}
	return Whole(http.ReadResponse(c.In, nil))
}

// Reply reads a reply.
func (c *Client) Reply() Reply {
	c.T.Helper()
	r, err := c.TryReply()
	Check(c.T, err)
	return r
}

// Ask sends a request and reads a reply.
func (c *Client) Ask(request string) Reply {
	c.T.Helper()
	return c.Send(request).Reply()
}

// ReplyHead reads the head of the reply to a method, and leaves its body to the caller.
func (c *Client) ReplyHead(method string) *http.Response {
	c.T.Helper()
	r, err := http.ReadResponse(c.In, &http.Request{Method: method})
	Check(c.T, err)
	return r
}

// Want reads a reply, and checks its status and, if one is given, its body.
func (c *Client) Want(status int, body ...string) Reply {
	c.T.Helper()
	r := c.Reply()
	if r.StatusCode != status || len(body) > 0 && r.Text != body[0] {
		c.T.Fatalf("got %d with %d bytes, %.200q; want %d %.200q", r.StatusCode, len(r.Text), r.Text, status, body)
	}
	return r
}

// WantBody wants a 200 with the given body.
func (c *Client) WantBody(body string) *Client {
	c.T.Helper()
	c.Want(http.StatusOK, body)
	return c
}

// WantLast wants a reply that announces the close, and then the close.
func (c *Client) WantLast(status int, body ...string) Reply {
	c.T.Helper()
	r := c.Want(status, body...)
	if c.http2 == nil && !r.Close {
		c.T.Fatalf("the %d reply lacks Connection: close", status)
	}
	if c.WantEnd(); c.http2 != nil && len(c.Frames().State().GoAways) == 0 {
		c.T.Fatal("the connection closed without a GOAWAY")
	}
	return r
}

// WantFailure wants the reply to a request that could not be completed. It is the last
// on an HTTP/1 connection, whereas an HTTP/2 connection must live on.
func (c *Client) WantFailure(status int, body ...string) Reply {
	c.T.Helper()
	if c.http2 == nil {
		return c.WantLast(status, body...)
	}
	r := c.Want(status, body...)
	if Check(c.T, c.Frames().Ping()); len(c.Frames().State().GoAways) > 0 {
		c.T.Fatalf("a GOAWAY came with the %d", status)
	}
	return r
}

// WantEnd wants a clean close with nothing before it, and closes the client's end.
func (c *Client) WantEnd() {
	c.T.Helper()
	if rest, err := io.ReadAll(c.In); len(rest) > 0 || err != nil {
		c.T.Fatalf("got %.200q and %v, want a clean close", rest, err)
	}
	c.TCP.Close()
}

// WantSilence checks that nothing comes for a while, and that the connection stays.
func (c *Client) WantSilence(d time.Duration) {
	c.T.Helper()
	if secure, ok := c.Conn.(*tls.Conn); ok {
		Check(c.T, secure.Handshake()) // which a timeout would ruin
	}
	Check(c.T, c.SetReadDeadline(time.Now().Add(d)))
	if got, err := c.In.Peek(1); !IsTimeout(err) {
		c.T.Fatalf("got %q and %v, want silence", got, err)
	}
	Check(c.T, c.SetReadDeadline(time.Now().Add(Patience)))
}

// AwaitBytes waits until a reply has begun, and takes none of it.
func (c *Client) AwaitBytes() *Client {
	c.T.Helper()
	var err error
	if c.http2 != nil {
		_, err = c.http2.begun()
	} else {
		_, err = c.In.Peek(1)
	}
	Check(c.T, err)
	return c
}

// Line reads a line, with its newline.
func (c *Client) Line() string {
	c.T.Helper()
	line, err := c.In.ReadString('\n')
	Check(c.T, err)
	return line
}

// Rest returns what the server sends until it ends the connection, in any way.
func (c *Client) Rest() string {
	c.T.Helper()
	rest, err := io.ReadAll(c.In)
	if IsTimeout(err) {
		c.T.Fatalf("the connection is still open after %.300q", rest)
	}
	return string(rest)
}

// KeepSending repeats text in the background until the connection or the test ends.
func (c *Client) KeepSending(text string, pause time.Duration) *Client {
	sending := Background(func() {
		for c.TrySend(text) == nil {
			time.Sleep(pause)
		}
	})
	c.T.Cleanup(func() { c.Reset(); <-sending })
	return c
}

// IsTimeout reports whether err is that of a deadline, on any kind of connection.
func IsTimeout(err error) bool { return failure.IsTimeout(err) }
