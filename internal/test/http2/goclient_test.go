package http2_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/fastserve/fastserve/internal/test/kit"
)

// A goClient is net/http's client, speaking only HTTP/2: by ALPN over TLS, and
// otherwise by prior knowledge.
type goClient struct {
	*http.Transport
	t   *testing.T
	url string
}

func (s *server) goClient() *goClient {
	return s.goClientOver(func(nc net.Conn) net.Conn { return nc })
}

func (s *server) goClientOver(link func(net.Conn) net.Conn) *goClient {
	c := &goClient{&http.Transport{Protocols: new(http.Protocols), TLSClientConfig: kit.Trust()}, s.T, "http://" + s.Addr}
	if s.Transport.TLS {
		c.url = "https://" + s.Addr
	}
	c.Protocols.SetHTTP2(s.Transport.TLS)
	c.Protocols.SetUnencryptedHTTP2(!s.Transport.TLS)
	c.DialContext = func(context.Context, string, string) (net.Conn, error) {
		socket, err := s.Plain().Connect()
		if err != nil {
			return nil, err
		}
		context.AfterFunc(s.T.Context(), socket.Reset)
		return link(socket.TCP), nil
	}
	return c
}

func (c *goClient) request(method, path string, body io.Reader) *http.Request {
	r, _ := http.NewRequestWithContext(c.t.Context(), method, c.url+path, body)
	return r
}

// A result is a whole reply, or the error in its place.
type result struct {
	kit.Reply
	err error
}

func (r result) String() string {
	if r.err != nil {
		return r.err.Error()
	}
	return fmt.Sprint(r.StatusCode, " ", r.Text)
}

func (c *goClient) do(r *http.Request) result {
	reply, err := kit.Whole(c.RoundTrip(r))
	return result{reply, err}
}

func (c *goClient) get(path string) result { return c.do(c.request(http.MethodGet, path, nil)) }

func (c *goClient) post(path, body string) result {
	return c.do(c.request(http.MethodPost, path, strings.NewReader(body)))
}

// postOnce sends a body that has no declared length, and cannot be sent again once any of it
// has been read. Without GetBody, Go's client would also fail a request that it never sent,
// if a GOAWAY came just after it had chosen the connection.
func (c *goClient) postOnce(path, text string) result {
	body := &onceBody{text: strings.NewReader(text)}
	r := c.request(http.MethodPost, path, body)
	r.GetBody = func() (io.ReadCloser, error) {
		if body.begun.Load() {
			return nil, errors.New("the body cannot be sent again")
		}
		return io.NopCloser(body), nil
	}
	return c.do(r)
}

type onceBody struct {
	text  io.Reader
	begun atomic.Bool
}

func (b *onceBody) Read(p []byte) (int, error) {
	b.begun.Store(true)
	return b.text.Read(p)
}

func (c *goClient) want(got result, want string) {
	c.t.Helper()
	if got.String() != want {
		c.t.Errorf("got %.200s, want %.200s", got, want)
	}
}
