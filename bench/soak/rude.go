package main

import (
	"context"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/fastserve/fastserve/bench/internal/load"
)

const post = "POST /echo HTTP/1.1\r\nHost: localhost\r\n"

// rudeness is what a rude HTTP/1 client sends before it stops, never having read a byte.
var rudeness = []string{
	"",                             // nothing at all
	string(load.Plaintext.Bytes()), // one request, and then it sits idle
	"GET /plaintext HTTP/1.1\r\nHost: loc",
	"\x00\xff not HTTP\r\n\r\n",
	"GET / HTTP/1.1\r\nHost: localhost\r\nX-Large: " + strings.Repeat("x", 16<<10) + "\r\n\r\n",
	post + "Content-Length: 1000000\r\n\r\nthe rest never comes",
	post + "Content-Length: 1000000\r\n\r\n" + strings.Repeat("x", 900_000), // two of these exceed the buffer budget
	post + "Content-Length: 1000000000\r\n\r\n",
	post + "Content-Length: 5\r\nExpect: 100-continue\r\n\r\n",
	post + "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
	post + "Transfer-Encoding: chunked\r\n\r\n5\r\nhello\r\nzz\r\n",
	post + "Transfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n",
	strings.Repeat(string(load.Echo(strings.Repeat("x", 32<<10)).Bytes()), 200), // more replies than the kernel will hold
	string(load.Sleep(200).Bytes()),
	string(load.Request{Path: "/stream"}.Bytes()),
	"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
}

const (
	longestStay = 3 * time.Second // longer than the server's timeouts, so that either side may be first to leave
	trickled    = 40              // bytes
)

// misbehave makes one rude connection. Its errors are the server defending itself, so they only end it.
func misbehave(ctx context.Context, e load.Endpoint, random *rand.Rand) {
	e.Timeout, e.HTTP2 = longestStay, random.IntN(2) == 0
	if random.IntN(10) == 0 {
		e.TLS = nil // plain bytes, even to the TLS port
	}
	conn, err := e.Dial()
	if err != nil {
		return
	}
	defer conn.Close()
	wire := []byte(rudeness[random.IntN(len(rudeness))])
	if e.HTTP2 {
		wire = rudeFrames(e, random)
	}
	if random.IntN(5) == 0 {
		for i := 0; i < trickled && len(wire) > 0 && pause(ctx, random, 80*time.Millisecond); i++ {
			if conn.Send(wire[:1]) != nil {
				return
			}
			wire = wire[1:]
		}
	}
	if len(wire) > 0 && conn.Send(wire) != nil {
		return
	}
	if half, ok := conn.Conn.(interface{ CloseWrite() error }); ok && random.IntN(5) == 0 && half.CloseWrite() != nil {
		return
	}
	if random.IntN(4) > 0 {
		pause(ctx, random, longestStay)
	}
	if random.IntN(2) == 0 {
		conn.Reset()
	}
}
