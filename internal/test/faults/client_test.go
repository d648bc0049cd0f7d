//go:build linux

package faults

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/fastserve/fastserve/internal/test/testcert"
)

// An endpoint is where one of a test's listeners is.
type endpoint struct {
	t         *testing.T
	transport transport
	addr      string
}

// A client is one HTTP/1 connection that sends exactly what it is told to.
type client struct {
	net.Conn // tcp, or the TLS on top of it
	t        *testing.T
	tcp      *net.TCPConn
	replies  *bufio.Reader
}

// trust has a key exchange that is quick, and short on the wire.
var trust = func() *tls.Config {
	config := testcert.ClientConfig()
	config.CurvePreferences = []tls.CurveID{tls.CurveP256}
	return config
}()

// connect leaves any TLS handshake to the first read or write.
func (e endpoint) connect() (*client, error) {
	nc, err := (&net.Dialer{Control: fixBuffers, Timeout: patience}).Dial("tcp", e.addr)
	if err != nil {
		return nil, err
	}
	c := &client{Conn: nc, t: e.t, tcp: nc.(*net.TCPConn)}
	if e.transport.secure() {
		c.Conn = tls.Client(nc, trust)
	}
	c.replies = bufio.NewReaderSize(c.Conn, 512)
	return c, nc.SetDeadline(time.Now().Add(2 * patience))
}

// dial returns a client that is closed when the test ends.
func (e endpoint) dial() *client {
	e.t.Helper()
	c, err := e.connect()
	check(e.t, err)
	e.t.Cleanup(c.reset)
	return c
}

// probe checks that a newcomer is served.
func (e endpoint) probe() {
	e.t.Helper()
	c := e.dial()
	c.send(get("/say?probe")).wantBody("probe")
	c.reset()
}

func request(method, target string, fields ...string) string {
	var head strings.Builder
	fmt.Fprintf(&head, "%s %s HTTP/1.1\r\nHost: faults\r\n", method, target)
	for _, field := range fields {
		head.WriteString(field + "\r\n")
	}
	return head.String() + "\r\n"
}

func get(target string, fields ...string) string { return request("GET", target, fields...) }

// declare returns the head of a POST with a body of the given length.
func declare(target string, length int64, fields ...string) string {
	return request("POST", target, append(fields, fmt.Sprint("Content-Length: ", length))...)
}

func post(target, body string) string { return declare(target, int64(len(body))) + body }

const chunked = "Transfer-Encoding: chunked"

// chunks encodes body in chunks of the given size, without the last, empty one.
func chunks(body string, size int) string {
	var b strings.Builder
	for ; body != ""; body = body[min(size, len(body)):] {
		fmt.Fprintf(&b, "%x\r\n%s\r\n", min(size, len(body)), body[:min(size, len(body))])
	}
	return b.String()
}

func postChunks(target, body string, size int) string {
	return request("POST", target, chunked) + chunks(body, size) + "0\r\n\r\n"
}

// filler returns n bytes in which a shifted or repeated part shows.
func filler(n int) string {
	const cycle = "0123456789abcdefghijklmnopqrstuvwxyz_"
	return strings.Repeat(cycle, n/len(cycle)+1)[:n]
}

func (c *client) write(text string) error {
	_, err := io.WriteString(c.Conn, text)
	return err
}

func (c *client) send(text string) *client {
	c.t.Helper()
	check(c.t, c.write(text))
	return c
}

// flood repeats text until the server stops reading, and returns how many times
// all of it was sent. Nothing more can be sent afterwards.
func (c *client) flood(text string) (times int) {
	c.t.Helper()
	c.send(text) // and any handshake, with no hurry
	for times = 1; times*len(text) < 8*beyondKernel; times++ {
		check(c.t, c.SetWriteDeadline(time.Now().Add(200*time.Millisecond)))
		if err := c.write(text); errors.Is(err, os.ErrDeadlineExceeded) {
			return times
		} else if err != nil {
			c.t.Fatal(err)
		}
	}
	c.t.Fatalf("the server took %d bytes and was still reading", times*len(text))
	return times
}

func (c *client) reset() {
	_ = c.tcp.SetLinger(0)
	c.tcp.Close()
}

func (c *client) halfClose() {
	if secure, ok := c.Conn.(*tls.Conn); ok {
		_ = secure.CloseWrite()
	}
	_ = c.tcp.CloseWrite()
}

// A reply is a whole response.
type reply struct {
	*http.Response
	body string
}

func whole(response *http.Response, err error) (reply, error) {
	if err != nil {
		return reply{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return reply{response, string(body)}, err
}

func (c *client) read() (reply, error) { return whole(http.ReadResponse(c.replies, nil)) }

func (c *client) want(status int) reply {
	c.t.Helper()
	r, err := c.read()
	check(c.t, err)
	if r.StatusCode != status {
		c.t.Fatalf("got %d %.100q, want %d", r.StatusCode, r.body, status)
	}
	return r
}

func (c *client) wantBody(body string) *client {
	c.t.Helper()
	if got := c.want(http.StatusOK).body; got != body {
		c.t.Fatalf("got %d bytes, %.100q; want %d, %.100q", len(got), got, len(body), body)
	}
	return c
}

// wantLast expects a reply that announces the close, and then the close.
func (c *client) wantLast(status int) reply {
	c.t.Helper()
	r := c.want(status)
	if !r.Close {
		c.t.Fatalf("the %d reply lacks Connection: close", status)
	}
	c.wantEnd()
	return r
}

func (c *client) wantEnd() {
	c.t.Helper()
	if b, err := c.replies.Peek(1); !errors.Is(err, io.EOF) {
		c.t.Fatalf("got %q and %v, want the end of the input", b, err)
	}
}

// wantCut reads until the connection ends, by a close or a reset.
func (c *client) wantCut() {
	c.t.Helper()
	if _, err := io.Copy(io.Discard, c.replies); errors.Is(err, os.ErrDeadlineExceeded) {
		c.t.Fatal("the connection stayed open")
	}
}

// awaitBytes waits until a reply has begun, and takes none of it.
func (c *client) awaitBytes() *client {
	c.t.Helper()
	_, err := c.replies.Peek(1)
	check(c.t, err)
	return c
}
