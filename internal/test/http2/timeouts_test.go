package http2_test

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// brief is a timeout that a test means to reach.
const brief = 300 * time.Millisecond

func TestAnUnfinishedHeadIsClosedAfterTheHeadTimeout(t *testing.T) {
	kit.Apart(t, unalike, func(t *testing.T, tr kit.Transport) {
		each(t, map[string]func(client){
			"a block":             beginBlock,
			"a HEADERS frame":     func(c client) { c.Raw([]byte{0, 0, 9, byte(http2.FrameHeaders), byte(endHeaders), 0, 0, 0, 1, 0x82}) },
			"beside a stream":     func(c client) { c.Post("/"); c.Frame(http2.FrameHeaders, 0, 3, getBlock(c)) },
			"a block that creeps": creep,
		}, func(t *testing.T, stall func(client)) {
			s := serve(t, tr, echo, engine.WithHeadTimeout(time.Second))
			c := s.dial()
			c.sync()
			stall(c)
			c.awaitEnd()
			s.AwaitMetric(kit.ClosedFor("read_timeout"), 1)
		})
	})
}

// creep adds to a block five times a second, until the connection ends.
func creep(c client) {
	beginBlock(c)
	for i := 0; c.State().Err == nil; i++ {
		if i == 100 {
			c.t.Fatal("each frame renews the timeout")
		}
		c.Frame(http2.FrameContinuation, 0, 1, c.Encode(h2client.Fields{"a", "b"}))
		time.Sleep(200 * time.Millisecond)
	}
}

func TestAnUnfinishedPrefaceIsClosedAfterTheHeadTimeout(t *testing.T) {
	kit.Apart(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, echo, engine.WithHeadTimeout(time.Second))
		for _, c := range []*kit.Client{s.Dial("h2").Send(http2.ClientPreface[:20]), s.Dial("h2").Send(http2.ClientPreface)} {
			c.Rest()
			c.Close()
		}
		s.AwaitMetric(kit.OpenConns, 0)
	})
}

func TestAStalledUploadGets408(t *testing.T) {
	t.Parallel()
	type row struct {
		base   func() *fasthttp.Server
		option engine.Option
	}
	each(t, map[string]row{
		"no progress": {func() *fasthttp.Server { return new(fasthttp.Server) }, engine.WithReadTimeout(brief)},
		"ReadTimeout": {func() *fasthttp.Server { return &fasthttp.Server{ReadTimeout: time.Second, IdleTimeout: time.Hour} }, nil},
		"from a hook": {func() *fasthttp.Server {
			return &fasthttp.Server{HeaderReceived: func(*fasthttp.RequestHeader) fasthttp.RequestConfig {
				return fasthttp.RequestConfig{ReadTimeout: brief}
			}}
		}, nil},
	}, func(t *testing.T, r row) {
		s := start(t, kit.Polled, r.base(), r.option)
		c := s.dial()
		silent, stalled := c.Post("/"), c.Post("/")
		stalled.Data([]byte("part"), nil, false)
		c.want(silent, "408 Request timeout")
		c.want(stalled, "408 Request timeout")
		c.wantUsable()
		s.AwaitMetric(`http_protocol_errors_total,code="408"`, 2)
	})
}

// It must act within its timeouts, so it is not parallel.
func TestSlowProgressAndSlowHandlersAreNotTimedOut(t *testing.T) {
	const timeout, steps = 1500 * time.Millisecond, 20
	s := serve(t, kit.Polled, echo, engine.WithReadTimeout(timeout), engine.WithWriteTimeout(timeout),
		engine.WithHeadTimeout(timeout), engine.WithIdleTimeout(timeout))
	c := s.dialStingy(0)
	up, down, held := c.Post("/"), c.Get(sized(steps*1000)), c.Get("/hold")
	up.Grant(1000)
	held.Grant(1000)
	for i, b := range pattern(steps) {
		time.Sleep(2 * timeout / steps)
		up.Data([]byte{b}, nil, i == steps-1)
		down.Grant(1000)
	}
	s.release()
	c.want(up, "200 /"+string(pattern(steps)))
	c.wantPattern(down, steps*1000)
	c.want(held, "200 /hold")
}

func TestAReplyThatGetsNoCreditIsCancelled(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		each(t, replyKinds, func(t *testing.T, h fasthttp.RequestHandler) {
			s := serve(t, tr, h, engine.WithWriteTimeout(time.Second))
			onStream, onConn := s.dialStingy(0), s.dialWith(t, h2client.Config{KeepConnCredit: true})
			first, second := onStream.Get(sized(200_000)), onConn.Get(sized(200_000))
			kit.Eventually(t, "the stream is reset, though its neighbours move", func() bool {
				onStream.wantUsable()
				return first.SoFar().Reset
			})
			onStream.want(first, "reset CANCEL")
			onConn.want(second, "reset CANCEL")
			s.AwaitMetric(kit.Buffered, 0)
		})
	})
}

// A deafLink sends, and receives nothing until the test ends.
type deafLink struct {
	net.Conn
	t *testing.T
}

func (l deafLink) Read([]byte) (int, error) {
	<-l.t.Context().Done()
	return 0, io.EOF
}

// dialDeaf returns a client that gives all the credit there is, and never reads its socket.
func (s *server) dialDeaf() client {
	c := h2client.New(deafLink{s.Dial("h2").Conn, s.T}, h2client.Config{Settings: h2client.Window(h2client.MaxWindow)})
	s.T.Cleanup(c.Close)
	c.Grant(h2client.MaxWindow - h2client.DefaultWindow)
	return client{c, s.T}
}

func TestAClientThatStopsReadingIsClosedAfterTheWriteTimeout(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, echo, engine.WithWriteTimeout(time.Second))
		s.dialDeaf().getMany(4, sized(kit.BeyondKernel))
		s.wantOthersServed()
		s.AwaitMetric(kit.ClosedFor("write_timeout"), 1)
		s.AwaitMetric(kit.Buffered, 0)
	})
}

func TestWaitingBehindOtherStreamsOnAMovingLinkIsNoStall(t *testing.T) {
	kit.Apart(t, unalike, func(t *testing.T, tr kit.Transport) {
		each(t, map[string]uint32{"for credit": 1, "for the socket": 1 << 30}, func(t *testing.T, credit uint32) {
			const count, size = 40, 50_000
			s := serve(t, tr, echo, engine.WithWriteTimeout(0))
			c := s.dialOver(t, h2client.Config{}, slowTo(600_000))
			c.Grant(credit)
			streams := c.getMany(count, sized(size))
			// On a busy machine, making the replies can keep the sender waiting for a processor.
			kit.Eventually(t, "the replies are made", func() bool { return s.calls.Load() == count && s.Metric(kit.Running) == 0 })
			kit.Check(t, s.Reconfigure(engine.WithWriteTimeout(1500*time.Millisecond)))
			for _, stream := range streams {
				c.wantPattern(stream, size)
			}
		})
	})
}

func TestPingsDoNotKeepAnIdleConnectionOpen(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, echo)
		c := s.dial()
		stream := c.Get("/")
		c.want(stream, "200 /")
		kit.Check(t, s.Reconfigure(engine.WithIdleTimeout(time.Second)))
		for i := 0; len(c.State().GoAways) == 0 && c.Ping() == nil; i++ {
			if time.Sleep(100 * time.Millisecond); i == 100 {
				t.Fatal("the connection is still open")
			}
		}
		c.wantGracefulEnd(stream.ID)
		s.AwaitMetric(kit.ClosedFor("idle_timeout"), 1)
	})
}
