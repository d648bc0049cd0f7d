package compat

import (
	"bufio"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"
)

// A client is one connection. Its methods fail the test on an error.
type client struct {
	net.Conn
	rig rig
	in  *bufio.Reader
}

func (s *site) dial() *client {
	c, err := s.connect()
	s.rig.must(err)
	s.rig.Cleanup(func() { _ = c.Close() })
	s.rig.must(c.SetDeadline(time.Now().Add(patience)))
	if s.rig.isTLS() {
		return &client{Conn: tls.Client(c, s.clientTLS), rig: s.rig}
	}
	return &client{Conn: c, rig: s.rig}
}

func (r rig) isTLS() bool { return r.transport == serveTLS || r.transport == wrappedTLS }

func (c *client) reader() *bufio.Reader {
	if c.in == nil {
		c.in = bufio.NewReader(c.Conn)
	}
	return c.in
}

func (c *client) send(s string) *client {
	c.rig.Helper()
	_, err := io.WriteString(c, s)
	c.rig.must(err)
	return c
}

func (c *client) halfClose() *client {
	c.rig.must(c.Conn.(interface{ CloseWrite() error }).CloseWrite())
	return c
}

// A reply is a response with its body read.
type reply struct {
	*http.Response
	body string
}

func (c *client) reply() reply {
	c.rig.Helper()
	resp, err := http.ReadResponse(c.reader(), nil)
	c.rig.must(err)
	body, err := io.ReadAll(resp.Body)
	c.rig.must(err)
	return reply{resp, string(body)}
}

func (c *client) ask(request string) reply {
	c.rig.Helper()
	return c.send(request).reply()
}

func (c *client) line() string {
	c.rig.Helper()
	line, err := c.reader().ReadString('\n')
	c.rig.must(err)
	return line
}

// rest returns what the server sends until it ends the connection, in any way.
func (c *client) rest() string {
	c.rig.Helper()
	all, err := io.ReadAll(c.reader())
	if isTimeout(err) {
		c.rig.Fatalf("the connection is still open after %.300q", all)
	}
	return string(all)
}

func isTimeout(err error) bool {
	timeout, ok := errors.AsType[interface {
		error
		Timeout() bool
	}](err)
	return ok && timeout.Timeout()
}

// head returns the head of an HTTP/1.1 request.
func head(method, target string, fields ...string) string {
	lines := append([]string{method + " " + target + " HTTP/1.1", "Host: example.com"}, fields...)
	return strings.Join(lines, "\r\n") + "\r\n\r\n"
}

func get(target string, fields ...string) string { return head("GET", target, fields...) }

func post(target, body string, fields ...string) string {
	return head("POST", target, append(fields, length(len(body)))...) + body
}

func length(n int) string { return fmt.Sprint("Content-Length: ", n) }

const (
	chunked = "Transfer-Encoding: chunked"
	closing = "Connection: close"
	expect  = "Expect: 100-continue"
)
