package http2_test

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestMain(m *testing.M) { kit.Main(m) }

const overloaded = "503 " + `{"error":"server overloaded"}`

// polled are the transports that the event loops serve.
var polled = []kit.Transport{kit.Polled, kit.PolledTLS}

// unalike are two transports with nothing in common, for tests that take long.
var unalike = []kit.Transport{kit.Polled, kit.WrappedTLS}

// A server is an engine that speaks HTTP/2.
type server struct {
	*kit.Server
	calls   atomic.Int64 // of the handler
	entered chan struct{}
	release func() // lets the requests for /hold go on
}

// start serves base, after holding each request for /hold until release is called.
// The default handler is echo.
func start(t *testing.T, tr kit.Transport, base *fasthttp.Server, options ...engine.Option) *server {
	t.Helper()
	released, handler := make(chan struct{}), base.Handler
	if handler == nil {
		handler = echo
	}
	s := &server{entered: make(chan struct{}, 1024), release: sync.OnceFunc(func() { close(released) })}
	context.AfterFunc(t.Context(), s.release)
	base.Handler = func(ctx *fasthttp.RequestCtx) {
		if s.calls.Add(1); string(ctx.Path()) == "/hold" {
			s.entered <- struct{}{}
			<-released
		}
		handler(ctx)
	}
	s.Server = tr.Start(t, base, append(options, engine.WithHTTP2(), engine.WithH2C())...)
	return s
}

func serve(t *testing.T, tr kit.Transport, h fasthttp.RequestHandler, options ...engine.Option) *server {
	t.Helper()
	return start(t, tr, &fasthttp.Server{Handler: h}, options...)
}

// echo replies with the path and the body, or with the pattern if the query has a size.
func echo(ctx *fasthttp.RequestCtx) {
	if size, err := ctx.QueryArgs().GetUint("size"); err == nil {
		ctx.SetBody(pattern(size))
		return
	}
	ctx.Write(ctx.Path())
	ctx.Write(ctx.PostBody())
}

// sized returns the path at which echo replies with so many bytes.
func sized(n int) string { return fmt.Sprint("/?size=", n) }

// pattern returns text whose period divides no frame or buffer, so that a piece which
// is lost, doubled or moved shows.
func pattern(n int) []byte {
	const period = "abcdefghijklmnopqrstuvwxyz0123456789."
	return bytes.Repeat([]byte(period), n/len(period)+1)[:n]
}

// awaitHeld waits until n more requests for /hold are in the handler.
func (s *server) awaitHeld(n int) {
	s.T.Helper()
	for range n {
		kit.Receive(s.T, s.entered)
	}
}

// wantOthersServed checks that a new connection gets its reply.
func (s *server) wantOthersServed() {
	s.T.Helper()
	c := s.dial()
	c.wantUsable()
	c.Close()
}

// A client is a raw client that fails its test on an error.
type client struct {
	*h2client.Conn
	t *testing.T
}

func (s *server) dial() client { return s.dialWith(s.T, h2client.Config{}) }

// dialStingy returns a client whose streams get the window, and no more until they grant it.
func (s *server) dialStingy(window uint32) client {
	return s.dialWith(s.T, h2client.Config{Settings: h2client.Window(window), KeepStreamCredit: true})
}

func (s *server) dialWith(t *testing.T, config h2client.Config) client {
	t.Helper()
	return s.dialOver(t, config, func(nc net.Conn) net.Conn { return nc })
}

// dialOver puts a link between the socket and all that speaks through it.
func (s *server) dialOver(t *testing.T, config h2client.Config, link func(net.Conn) net.Conn) client {
	t.Helper()
	socket, err := s.Plain().Connect()
	kit.Check(t, err)
	nc := link(socket.TCP)
	if s.Transport.TLS {
		nc = tls.Client(nc, kit.Trust("h2"))
	}
	c := client{h2client.New(nc, config), t}
	t.Cleanup(func() { socket.Reset(); c.Close() })
	return c
}

// post sends a whole POST with no declared length.
func (c client) post(path string, body []byte, fields ...string) *h2client.Stream {
	c.t.Helper()
	stream := c.Post(path, fields...)
	kit.Check(c.t, stream.Send(body, true))
	return stream
}

// getMany sends n GETs in one write.
func (c client) getMany(n int, path string) (streams []*h2client.Stream) {
	c.Together(func() {
		for range n {
			streams = append(streams, c.Get(path))
		}
	})
	return streams
}

func (c client) await(stream *h2client.Stream, done func(h2client.Reply) bool) h2client.Reply {
	c.t.Helper()
	reply, err := stream.Await(done)
	kit.Check(c.t, err)
	return reply
}

func (c client) reply(stream *h2client.Stream) h2client.Reply {
	c.t.Helper()
	reply, err := stream.Reply()
	kit.Check(c.t, err)
	return reply
}

func (c client) awaitHead(stream *h2client.Stream) h2client.Reply {
	c.t.Helper()
	return c.await(stream, func(r h2client.Reply) bool { return r.Status != 0 || r.Reset })
}

// want checks a stream's outcome, as in "200 hello" or "reset CANCEL".
func (c client) want(stream *h2client.Stream, want string) h2client.Reply {
	c.t.Helper()
	reply := c.reply(stream)
	if got := reply.String(); got != want {
		c.t.Fatalf("stream %d: got %.100q (%d bytes), want %.100q (%d bytes)", stream.ID, got, len(got), want, len(want))
	}
	return reply
}

func (c client) wantPattern(stream *h2client.Stream, size int) h2client.Reply {
	c.t.Helper()
	return c.want(stream, "200 "+string(pattern(size)))
}

// wantPausedAt checks that a reply reaches the size, and goes no further by itself.
func (c client) wantPausedAt(stream *h2client.Stream, size int) {
	c.t.Helper()
	c.await(stream, func(r h2client.Reply) bool { return r.Status != 0 && r.Size >= size || r.Reset })
	c.sync()
	if r := stream.SoFar(); r.Size != size || r.Ended || r.Reset {
		c.t.Fatalf("got %.50s after %d bytes, want a pause at %d", r, r.Size, size)
	}
}

// sync returns once the server has read all that was sent.
func (c client) sync() h2client.State {
	c.t.Helper()
	kit.Check(c.t, c.Ping())
	return c.State()
}

// wantUsable checks that the connection serves a request, and has not been told to go.
func (c client) wantUsable() {
	c.t.Helper()
	stream := c.Get("/usable")
	stream.Grant(h2client.DefaultWindow)
	c.want(stream, "200 /usable")
	if goAways := c.sync().GoAways; len(goAways) > 0 {
		c.t.Fatalf("got GOAWAY %v", goAways)
	}
}

func (c client) awaitGoAways(n int) []h2client.GoAway {
	c.t.Helper()
	state, err := c.Await(func(s h2client.State) bool { return len(s.GoAways) >= n })
	kit.Check(c.t, err)
	return state.GoAways
}

// awaitEnd waits for the server to close the connection, and then closes the client's end.
func (c client) awaitEnd() h2client.State {
	c.t.Helper()
	state, err := c.AwaitEnd()
	kit.Check(c.t, err)
	if c.Close(); errors.Is(state.Err, h2client.ErrViolation) {
		c.t.Fatal(state.Err)
	}
	return state
}

// wantFatal checks for a connection error: a GOAWAY with the code, and then the close.
func (c client) wantFatal(code http2.ErrCode) {
	c.t.Helper()
	if state := c.awaitEnd(); len(state.GoAways) != 1 || state.GoAways[0].Code != code {
		c.t.Fatalf("got GOAWAYs %v and then %v, want one with %v", state.GoAways, state.Err, code)
	}
}

// Flags, under names short enough for tables.
const (
	ack        = http2.FlagPingAck
	endStream  = http2.FlagHeadersEndStream
	endHeaders = http2.FlagHeadersEndHeaders
	padded     = http2.FlagHeadersPadded
	priority   = http2.FlagHeadersPriority
)

func word(n uint32) []byte { return binary.BigEndian.AppendUint32(nil, n) }

func setting(id http2.SettingID, value uint32) []byte {
	return append(binary.BigEndian.AppendUint16(nil, uint16(id)), word(value)...)
}

// A slowLink delivers the server's bytes at a steady rate.
type slowLink struct {
	net.Conn
	perSecond int
	began     time.Time
	delivered int
}

func slowTo(perSecond int) func(net.Conn) net.Conn {
	return func(nc net.Conn) net.Conn { return &slowLink{Conn: nc, perSecond: perSecond, began: time.Now()} }
}

func (l *slowLink) Read(p []byte) (int, error) {
	time.Sleep(time.Until(l.began.Add(time.Duration(l.delivered) * time.Second / time.Duration(l.perSecond))))
	n, err := l.Conn.Read(p[:min(len(p), 8<<10)])
	l.delivered += n
	return n, err
}

// each runs the rows of a table side by side.
func each[Row any](t *testing.T, rows map[string]Row, test func(*testing.T, Row)) {
	for name, row := range rows {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, row)
		})
	}
}
