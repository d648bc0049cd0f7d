package engine_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/fasthttputil"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/lifecycle"
)

// batch is how many requests arrive together. It spreads the cost of handing bytes
// over in memory, which a socket does not have.
const batch = 64

// A shape is a kind of request. Its path takes a number, so that no two in a batch are alike.
type shape struct {
	name, method, path, body string
	fields                   []string
}

var shapes = []shape{
	{name: "minimal", method: "GET", path: "/%d"},
	{name: "api", method: "POST", path: "/v1/orders/%d/items", body: `{"sku":"A-1093","quantity":2}`, fields: []string{
		"User-Agent: Go-http-client/1.1", "Content-Type: application/json", "Content-Length: 29", "Accept-Encoding: gzip",
		"Authorization: Bearer 9f8e7d6c5b4a39281706f5e4d3c2b1a0", "X-Forwarded-For: 203.0.113.7", "X-Forwarded-Proto: https",
	}},
	{name: "browser", method: "GET", path: "/static/photos/lamp-%d.webp?width=640", fields: []string{
		"User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
		"Accept: image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8", "Accept-Encoding: gzip, deflate, br, zstd",
		"Accept-Language: en-GB,en;q=0.9,de;q=0.8", "Referer: https://shop.example/products/lamps?sort=price&page=2",
		"Cookie: session=6f1c0e5a9b7d4c3e8a2f1b0d9c8e7a6b; theme=dark; cart=3", `sec-ch-ua: "Chromium";v="140", "Not=A?Brand";v="24"`,
		"sec-ch-ua-mobile: ?0", `sec-ch-ua-platform: "Linux"`, "Sec-Fetch-Dest: image", "Sec-Fetch-Mode: no-cors", "Sec-Fetch-Site: same-origin",
	}},
}

// BenchmarkRequestPath measures a request from bytes in to bytes out, with no kernel.
func BenchmarkRequestPath(b *testing.B) {
	for _, s := range shapes {
		b.Run("http1/"+s.name, func(b *testing.B) {
			requests := s.asHTTP1()
			replay(b, nil, func() []byte { return requests })
		})
		b.Run("http2/"+s.name, func(b *testing.B) {
			first, next := s.asHTTP2()
			replay(b, first, next)
		})
	}
}

func (s shape) asHTTP1() (requests []byte) {
	for i := range batch {
		requests = fmt.Appendf(requests, "%s %s HTTP/1.1\r\nHost: shop.example\r\n", s.method, fmt.Sprintf(s.path, i))
		for _, field := range s.fields {
			requests = append(requests, field+"\r\n"...)
		}
		requests = append(requests, "\r\n"+s.body...)
	}
	return requests
}

// asHTTP2 returns the preface with a batch that fills the header table, and a source
// of later batches. As browsers do, it never indexes the path.
func (s shape) asHTTP2() (first []byte, next func() []byte) {
	var frames, block bytes.Buffer
	var ids []int // where each frame has its stream's identifier
	framer, encoder := http2.NewFramer(&frames, nil), hpack.NewEncoder(&block)
	frames.WriteString(http2.ClientPreface)
	_, _ = framer.WriteSettings(), framer.WriteWindowUpdate(0, 1<<30)
	for i := range 2 * batch {
		if i == batch {
			first, ids = bytes.Clone(frames.Bytes()), nil
			frames.Reset()
		}
		block.Reset()
		pseudo := []string{":method: " + s.method, ":scheme: https", ":authority: shop.example", ":path: " + fmt.Sprintf(s.path, i)}
		for _, field := range append(pseudo, s.fields...) {
			name, value, _ := strings.Cut(field, ": ")
			_ = encoder.WriteField(hpack.HeaderField{Name: strings.ToLower(name), Value: value, Sensitive: name == ":path"})
		}
		id := uint32(2*(i%batch) + 1)
		ids = append(ids, frames.Len()+5)
		_ = framer.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: block.Bytes(), EndHeaders: true, EndStream: s.body == ""})
		if s.body != "" {
			ids = append(ids, frames.Len()+5)
			_ = framer.WriteData(id, true, []byte(s.body))
		}
	}
	return first, func() []byte {
		for _, at := range ids {
			id := frames.Bytes()[at:]
			binary.BigEndian.PutUint32(id, binary.BigEndian.Uint32(id)+2*batch)
		}
		return frames.Bytes()
	}
}

// replay sends one batch after another, each when the last has had its replies.
func replay(b *testing.B, first []byte, next func() []byte) {
	c := &replayConn{input: make(chan []byte), answered: make(chan struct{}, 1)}
	srv, err := engine.New(&fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
		ctx.SetContentType("application/json")
		if len(ctx.Path()) > 0 {
			ctx.SetBodyString(replayBody)
		}
	}}, engine.WithH2C(), engine.WithWriteTimeout(0), engine.WithLifecycle(lifecycle.Policy{}), engine.WithLogger(slog.New(slog.DiscardHandler)))
	kit.Check(b, err)
	ln := fasthttputil.NewInmemoryListener()
	go func() { _ = srv.Serve(replayListener{ln, c}) }()
	_, err = ln.Dial()
	kit.Check(b, err)
	defer func() { close(c.input); kit.Check(b, srv.Shutdown()) }()
	if first != nil {
		c.input <- first
		<-c.answered
	}
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		if i%batch == 0 {
			c.input <- next()
			<-c.answered
		}
	}
}

const replayBody = `{"message":"Hello, World!"}`

type replayListener struct {
	net.Listener
	conn *replayConn
}

func (l replayListener) Accept() (net.Conn, error) {
	c, err := l.Listener.Accept()
	if err == nil {
		l.conn.Conn = c
	}
	return l.conn, err
}

// A replayConn reads batches from a channel, and counts the replies that it is written.
type replayConn struct {
	net.Conn
	input    chan []byte
	unread   []byte
	replies  int
	answered chan struct{}
}

func (c *replayConn) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		if c.unread = <-c.input; c.unread == nil {
			return 0, io.EOF
		}
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

func (c *replayConn) Write(p []byte) (int, error) {
	if c.replies += bytes.Count(p, []byte(replayBody)); c.replies == batch {
		c.replies = 0
		c.answered <- struct{}{}
	}
	return len(p), nil
}
