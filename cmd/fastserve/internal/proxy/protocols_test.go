package proxy

import (
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
)

// protocol is one that clients speak to the proxy.
type protocol struct{ http2 bool }

// onEachProtocol runs a test with clients of HTTP/1.1 and of HTTP/2.
func onEachProtocol(t *testing.T, test func(*testing.T, protocol)) {
	t.Parallel()
	for name, p := range map[string]protocol{"HTTP1": {}, "HTTP2": {http2: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, p)
		})
	}
}

// user is a client with one connection of its own.
type user struct {
	f         *front
	transport *http.Transport
}

func (f *front) newUser(p protocol) user {
	transport := &http.Transport{
		Protocols: new(http.Protocols), MaxConnsPerHost: 1, DisableCompression: true, ResponseHeaderTimeout: patience,
		HTTP2: &http.HTTP2Config{MaxReceiveBufferPerStream: 64 << 10},
		DialContext: func(_ context.Context, network, addr string) (net.Conn, error) {
			c, err := net.Dial(network, addr)
			if err != nil {
				return nil, err
			}
			return c, c.(*net.TCPConn).SetReadBuffer(256 << 10)
		},
	}
	transport.Protocols.SetHTTP1(!p.http2)
	transport.Protocols.SetUnencryptedHTTP2(p.http2)
	f.t.Cleanup(transport.CloseIdleConnections)
	return user{f, transport}
}

// request is a POST if there is a body. A negative length declares none.
func (u user) request(target string, body io.Reader, length int, fields ...string) *http.Request {
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
	}
	req, err := http.NewRequest(method, "http://"+u.f.addr+target, body)
	must(u.f.t, err)
	req.ContentLength = int64(length)
	for _, line := range fields {
		name, value, _ := strings.Cut(line, ": ")
		req.Header.Add(name, value)
	}
	return req
}

// outcome is a whole reply, or why there was none.
type outcome struct {
	*http.Response
	body string
	err  error
}

// start sends a request, and delivers its outcome.
func (u user) start(req *http.Request) <-chan outcome {
	done := make(chan outcome, 1)
	go func() {
		var o outcome
		if o.Response, o.err = u.transport.RoundTrip(req); o.err == nil {
			var body []byte
			body, o.err = io.ReadAll(o.Body)
			o.body = string(body)
		}
		done <- o
	}()
	return done
}

func (u user) get(target string, fields ...string) outcome {
	u.f.t.Helper()
	return receive(u.f.t, u.start(u.request(target, nil, 0, fields...)))
}

func (u user) post(body string, length int) outcome {
	u.f.t.Helper()
	return receive(u.f.t, u.start(u.request("/", io.MultiReader(strings.NewReader(body)), length)))
}

// open returns once the reply's head has come.
func (u user) open(target string) *http.Response {
	u.f.t.Helper()
	resp, err := u.transport.RoundTrip(u.request(target, nil, 0))
	must(u.f.t, err)
	u.f.t.Cleanup(func() { resp.Body.Close() })
	return resp
}

func (o outcome) expect(t *testing.T, status int, body string) outcome {
	t.Helper()
	must(t, o.err)
	if o.StatusCode != status || o.body != body && (status < 400 || !strings.Contains(o.body, body)) {
		t.Fatalf("got %d with %d bytes, %.100q; want %d with %d, %.100q", o.StatusCode, len(o.body), o.body, status, len(body), body)
	}
	return o
}
