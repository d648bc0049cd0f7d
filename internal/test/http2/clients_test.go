package http2_test

// Each test here is a habit of a real client that has broken some server.

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/lifecycle"
)

// AWS's load balancer sets the size to 0, and insists on the update of RFC 7541, section 4.2.
func TestALoweredHeaderTableIsConfirmedInTheNextBlock(t *testing.T) {
	t.Parallel()
	s := serve(t, kit.Polled, echo)
	noTable := http2.Setting{ID: http2.SettingHeaderTableSize, Val: 0}
	const sizeUpdateToZero = 0x20

	atOnce, later := s.dialWith(t, h2client.Config{Settings: []http2.Setting{noTable}}), s.dial()
	later.wantUsable()
	later.Settings(noTable)
	for _, c := range []client{atOnce, later} {
		if block := c.want(c.Get("/"), "200 /").Block; block[0] != sizeUpdateToZero {
			t.Errorf("the block opens with %#x", block[0])
		}
		c.wantUsable()
	}
}

// Go's client does this when the server's SETTINGS arrive during an upload.
func TestATrailerMayOpenWithATableSizeUpdate(t *testing.T) {
	t.Parallel()
	c := serve(t, kit.Polled, func(ctx *fasthttp.RequestCtx) { ctx.Write(ctx.Request.Header.Peek("Sum")) }).dial()
	stream := c.Post("/", "trailer", "sum")
	stream.Data([]byte("body"), nil, false)
	c.ResizeTable(512)
	c.ResizeTable(1024) // which makes two updates
	stream.Headers(h2client.Fields{"sum", "7"}, true)
	c.want(stream, "200 7")
}

// OkHttp and curl do not wait for the server's SETTINGS.
func TestTheDefaultWindowHoldsBeforeSettingsAreAcknowledged(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		c := serve(t, tr, echo).dialWith(t, h2client.Config{IgnoreSettings: true})
		body := pattern(h2client.DefaultWindow)
		stream := c.Post("/")
		for piece := range slices.Chunk(body, h2client.DefaultFrameSize) {
			stream.Data(piece, nil, len(piece) < h2client.DefaultFrameSize)
		}
		c.want(stream, "200 /"+string(body))
	})
}

func TestFramesForAStreamThatHasEndedAreDropped(t *testing.T) {
	t.Parallel()
	each(t, map[string]func(client) *h2client.Stream{
		"answered": func(c client) *h2client.Stream {
			stream := c.Get("/")
			c.want(stream, "200 /")
			return stream
		},
		"cancelled": func(c client) *h2client.Stream {
			stream := c.Post("/")
			stream.Reset(http2.ErrCodeCancel)
			return stream
		},
		"reset by the server": func(c client) *h2client.Stream {
			stream := c.Post("/", "Malformed", "name")
			c.want(stream, "reset PROTOCOL_ERROR")
			return stream
		},
	}, func(t *testing.T, end func(client) *h2client.Stream) {
		c := serve(t, kit.Polled, echo).dial()
		stream := end(c)
		stream.Data([]byte("late"), nil, false)
		c.Frame(http2.FramePriority, 0, stream.ID, append(word(0), 16))
		stream.Grant(1000)
		stream.Reset(http2.ErrCodeCancel)
		c.wantUsable()
	})
}

// Chrome cancels every stream of a page, and at once asks for them all again.
func TestReloadingAPageCostsNothing(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, echo)
		c := s.dial()
		streams := c.getMany(100, "/hold")
		s.awaitHeld(100)
		for range 5 {
			c.Together(func() {
				for _, stream := range streams {
					stream.Reset(http2.ErrCodeCancel)
				}
				streams = c.getMany(100, "/again")
			})
			c.sync()
		}
		if calls := s.calls.Load(); calls != 100 {
			t.Errorf("%d handlers have started, and the first 100 are still running", calls)
		}
		s.release()
		for _, stream := range streams {
			c.want(stream, "200 /again")
		}
		if calls := s.calls.Load(); calls != 200 {
			t.Errorf("%d handlers ran, want none for the streams that were reset while they waited", calls)
		}
		c.wantUsable()
	})
}

// curl loses the reply's body if the reset comes with it.
func TestAnEarlyReplyIsWholeAndTheResetComesLater(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		c := start(t, tr, &fasthttp.Server{MaxRequestBodySize: 10}).dial()
		began := time.Now()
		stream := c.Post("/", "content-length", "100000")
		stream.Data(pattern(1000), nil, false)
		c.want(stream, "413 Request Entity Too Large")
		stream.Data(pattern(1000), nil, false)
		reply := c.await(stream, func(r h2client.Reply) bool { return r.Reset })
		if after := time.Since(began); reply.Code != http2.ErrCodeNo || after < 400*time.Millisecond {
			t.Errorf("reset with %v after %v", reply.Code, after)
		}
		c.wantUsable()
	})
}

// Go and Envoy cannot repeat a POST whose body they have begun to send.
func TestARequestThatCrossesTheFirstGOAWAYIsServed(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		c := serve(t, tr, echo, engine.WithLifecycle(lifecycle.Policy{MaxRequestCount: 1})).
			dialWith(t, h2client.Config{IgnorePings: true})
		c.want(c.Get("/"), "200 /")
		ping := c.awaitWarning()
		crossing := c.Post("/")
		c.Frame(http2.FramePing, ack, 0, ping)
		c.awaitGoAways(2)
		crossing.Data([]byte("once"), nil, true)
		c.want(crossing, "200 /once")
		c.wantGracefulEnd(crossing.ID)
	})
}

// The client of JDK 17 gives up on its requests in flight at any GOAWAY.
func TestRetirementForAgeWaitsForAMomentWithNoOpenStream(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, echo, engine.WithLifecycle(lifecycle.Policy{MaxAge: time.Nanosecond}))
		c := s.dial()
		began := time.Now()
		held := c.Get("/hold")
		s.awaitHeld(1)
		quick := c.Get("/")
		c.want(quick, "200 /")
		if goAways := c.sync().GoAways; len(goAways) > 0 && time.Since(began) < 3*time.Second {
			t.Errorf("GOAWAY %v came while a stream was open", goAways)
		}
		s.release()
		c.want(held, "200 /hold")
		c.wantGracefulEnd(quick.ID)
		s.AwaitMetric(kit.ClosedFor("max_age"), 1)
	})
}

func TestCookiesInSeveralFieldsAreJoined(t *testing.T) {
	t.Parallel()
	c := serve(t, kit.Polled, func(ctx *fasthttp.RequestCtx) {
		fmt.Fprintf(ctx, "%q ", ctx.Request.Header.PeekAll("Cookie"))
		ctx.Write(ctx.Request.Header.Cookie("c"))
	}).dial()
	c.want(c.Get("/", "cookie", "a=1", "accept", "*/*", "cookie", "b=2; c=3", "cookie", "d=4"), `200 ["a=1; b=2; c=3; d=4"] 3`)
}

func TestAReplyLeavesOutTheFieldsOfAnHTTP1Connection(t *testing.T) {
	t.Parallel()
	forbidden := []string{"Connection", "Keep-Alive", "Proxy-Connection", "Transfer-Encoding", "Upgrade"}
	each(t, map[string]bool{"normalised": false, "as written": true}, func(t *testing.T, asWritten bool) {
		c := start(t, kit.Polled, &fasthttp.Server{DisableHeaderNamesNormalizing: asWritten, Handler: func(ctx *fasthttp.RequestCtx) {
			for _, name := range forbidden {
				ctx.Response.Header.Set(name, "keep-alive")
				ctx.Response.Header.Add(strings.ToUpper(name), "keep-alive")
			}
			ctx.Response.Header.Set("X-Kept", "Yes")
			ctx.SetBodyStream(strings.NewReader("body"), -1)
		}}).dial()
		head := c.want(c.Get("/"), "200 body").Head
		for pair := range slices.Chunk(head, 2) {
			if name := pair[0]; name != strings.ToLower(name) || slices.ContainsFunc(forbidden, func(f string) bool { return strings.EqualFold(f, name) }) {
				t.Errorf("the reply has the field %q", name)
			}
		}
		if head.Get("x-kept") != "Yes" {
			t.Errorf("the head is %q", head)
		}
	})
}

// gRPC takes an error only as a head that ends the stream.
func TestAReplyWithNoBodyIsOneFrame(t *testing.T) {
	t.Parallel()
	c := serve(t, kit.Polled, func(ctx *fasthttp.RequestCtx) {
		ctx.Response.Header.Set("Grpc-Status", "5")
		ctx.SetStatusCode(ctx.QueryArgs().GetUintOrZero("status"))
		if ctx.QueryArgs().Has("body") {
			ctx.WriteString("never sent")
		}
	}).dial()
	for _, stream := range []*h2client.Stream{
		c.post("/?status=200", []byte("message")),
		c.Get("/?status=204&body"),
		c.Get("/?status=304&body"),
		c.Open(c.Head("HEAD", "/?status=200&body"), true),
	} {
		if r := c.reply(stream); len(r.Frames) != 1 || !r.Ended || r.Head.Get("grpc-status") != "5" {
			t.Errorf("stream %d: got %v, with the head %q", stream.ID, r.Frames, r.Head)
		}
	}
}

// The client ends the connection if a frame or a window is overstepped.
func TestALargeHeadAndBodyAreSplitAndPaced(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		long := strings.Repeat("~", 50_000) // which Huffman coding cannot shorten
		s := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
			echo(ctx)
			ctx.Response.Header.Set("Long", long)
			_ = ctx.Response.Header.SetTrailer("Longer")
			ctx.Response.Header.Set("Longer", long+"~")
		})
		for _, window := range []uint32{10_000, h2client.DefaultWindow, h2client.MaxWindow} {
			c := s.dialWith(t, h2client.Config{Settings: h2client.Window(window)})
			for _, stream := range c.getMany(3, sized(100_000)) {
				if r := c.wantPattern(stream, 100_000); r.Head.Get("long") != long || r.Trailer.Get("longer") != long+"~" {
					t.Errorf("got fields of %d and %d bytes", len(r.Head.Get("long")), len(r.Trailer.Get("longer")))
				}
			}
		}
	})
}
