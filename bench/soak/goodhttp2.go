package main

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	"github.com/fastserve/fastserve/bench/internal/load"
)

// http2Settings gives each endpoint one client with Go's defaults, and one whose replies
// must wait for credit and whose header table holds nothing.
var http2Settings = []*http.HTTP2Config{nil, {MaxReceiveBufferPerStream: 4096, MaxDecoderHeaderTableSize: 1}}

// http2Client is shared by several goroutines, whose streams therefore share its connections.
type http2Client struct {
	*http.Client
	endpoint load.Endpoint
}

func newHTTP2Client(e load.Endpoint, settings *http.HTTP2Config) http2Client {
	e.HTTP2 = true
	client := e.Client()
	client.Transport.(*http.Transport).HTTP2 = settings
	return http2Client{client, e}
}

// send sends a request with the given body, and reads the whole reply.
func (c http2Client) send(ctx context.Context, r load.Request, body io.Reader) (load.Reply, error) {
	method := http.MethodPost
	if body == nil {
		method = http.MethodGet
	}
	req, err := http.NewRequestWithContext(ctx, method, c.endpoint.URL(r.Path), body)
	if err != nil {
		return load.Reply{}, err
	}
	resp, err := c.Do(req)
	if err != nil {
		return load.Reply{}, err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	return load.Reply{Status: resp.StatusCode, Header: resp.Header, Body: string(text)}, err
}

// stream makes one good request.
func (t *traffic) stream(c http2Client, random *rand.Rand) {
	r := randomRequest(random, true)
	var body io.Reader
	text := strings.NewReader(r.Body)
	if r.Body != "" {
		if body = text; random.IntN(2) == 0 {
			body = io.MultiReader(body) // it has no length, and net/http cannot send it again after a GOAWAY
		}
	}
	reply, err := c.send(context.Background(), r, body) // it finishes even if the traffic stops
	// net/http fails a request that it never sent, if a GOAWAY comes just after it has chosen the connection.
	for err != nil && strings.HasSuffix(err.Error(), "cannot rewind body after connection loss") && text.Len() == len(r.Body) {
		reply, err = c.send(context.Background(), r, body)
	}
	if err != nil {
		err = fmt.Errorf("HTTP/2: %w", err)
	} else if reply.Status == http.StatusOK {
		t.overHTTP2.Add(1)
	}
	t.count(c.endpoint, r, reply, err)
}

// abandon begins a request and resets it, on a connection whose other streams must not suffer.
// Its outcome is not judged: the client has given up.
func (c http2Client) abandon(ctx context.Context, random *rand.Rand) {
	ctx, cancel := context.WithTimeout(ctx, time.Duration(random.Int64N(int64(200*time.Millisecond))))
	defer cancel()
	switch random.IntN(3) {
	case 0: // while the handler runs
		_, _ = c.send(ctx, load.Sleep(200), nil)
	case 1: // while the reply streams
		_, _ = c.send(ctx, load.Request{Path: "/stream"}, nil)
	default: // in the middle of an upload
		rest, sender := io.Pipe()
		context.AfterFunc(ctx, func() { sender.CloseWithError(ctx.Err()) })
		_, _ = c.send(ctx, load.Echo(""), io.MultiReader(strings.NewReader(strings.Repeat("x", random.IntN(100_000))), rest))
	}
}
