package http2_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestAStreamPastTheAdvertisedLimitIsRefused(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		for limit, option := range map[int]engine.Option{100: nil, 7: engine.WithMaxConcurrentStreams(7)} {
			s := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
				echo(ctx)
				ctx.Write(ctx.Request.Header.Peek("Indexed"))
			}, option)
			c := s.dial()
			if got := c.sync().Settings[http2.SettingMaxConcurrentStreams]; int(got) != limit {
				t.Errorf("the server advertises %d streams, want %d", got, limit)
			}
			held := c.getMany(limit, "/hold")
			s.awaitHeld(limit)
			c.want(c.Get("/", "indexed", "by a refused block"), "reset REFUSED_STREAM")
			s.wantOthersServed()
			s.release()
			for _, stream := range held {
				c.want(stream, "200 /hold")
			}
			c.want(c.Get("/", "indexed", "by a refused block"), "200 /by a refused block")
		}
	})
}

func TestAClientThatKeepsToTheLimitIsNeverRefused(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		c := serve(t, tr, echoAsStream, engine.WithMaxConcurrentStreams(1)).dial()
		for range 50 {
			c.want(c.Get("/"), "200 /")
		}
	})
}

// A flood sets a connection up, and returns the step that is then repeated.
type flood func(client) (step func())

func repeating(step func(client)) flood { return func(c client) func() { return func() { step(c) } } }

var floods = map[string]flood{
	"cancelled streams": repeating(func(c client) { c.Post("/").Reset(http2.ErrCodeCancel) }),
	"malformed heads":   repeating(func(c client) { c.Get("/", "Malformed", "name") }),
	"provoked resets":   repeating(func(c client) { c.Post("/").Grant(0) }),
	"PING":              repeating(send(http2.FramePing, 0, 0, make([]byte, 8))),
	"PING ACK":          repeating(send(http2.FramePing, ack, 0, make([]byte, 8))),
	"SETTINGS":          repeating(send(http2.FrameSettings, 0, 0, nil)),
	"PRIORITY":          repeating(send(http2.FramePriority, 0, 99_999, make([]byte, 5))),
	"an unknown type":   repeating(send(0xfa, 0, 0, nil)),
	"unneeded credit":   repeating(func(c client) { c.Grant(1000) }),
	"empty DATA": func(c client) func() {
		stream := c.Post("/")
		return func() { stream.Data(nil, nil, false) }
	},
	"tiny credit": func(c client) func() {
		c.Settings(h2client.Window(0)...)
		stream := c.Get(sized(100_000))
		c.awaitHead(stream)
		return func() { stream.Grant(1) }
	},
	"resets of a closed stream": func(c client) func() {
		stream := c.Get("/")
		c.want(stream, "200 /")
		return func() { stream.Reset(http2.ErrCodeCancel) }
	},
}

func TestAFloodEndsItsConnectionAndABurstDoesNot(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		each(t, floods, func(t *testing.T, begin flood) {
			s := serve(t, tr, echo)
			c := s.dialWith(t, h2client.Config{KeepStreamCredit: true, KeepConnCredit: true})
			step := begin(c)
			for range 900 {
				step()
			}
			c.wantUsable()
			for range 5000 {
				step()
			}
			s.wantOthersServed()
			c.wantFatal(http2.ErrCodeEnhanceYourCalm)
		})
	})
}

func TestRequestsPayForFramesThatDoNoWork(t *testing.T) {
	t.Parallel()
	each(t, map[string]flood{"resets": floods["cancelled streams"], "PING": floods["PING"]}, func(t *testing.T, begin flood) {
		c := serve(t, kit.Polled, echo).dial()
		step := begin(c)
		for range 50 {
			for _, stream := range c.getMany(50, "/") {
				c.want(stream, "200 /")
				step()
			}
		}
		c.wantUsable()
	})
}

// gRPC measures the link with a PING for each piece of data that it receives.
func TestDataPaysForFramesThatDoNoWork(t *testing.T) {
	t.Parallel()
	c := start(t, kit.Polled, &fasthttp.Server{StreamRequestBody: true, Handler: mirror}).dial()
	stream, message := c.Post("/"), pattern(256)
	for range 2500 {
		kit.Check(t, stream.Send(message, false))
		c.Frame(http2.FramePing, 0, 0, make([]byte, 8))
	}
	stream.Data(nil, nil, true)
	c.want(stream, "200 "+strings.Repeat(string(message), 2500))
	if goAways := c.sync().GoAways; len(goAways) > 0 {
		t.Errorf("got GOAWAY %v", goAways)
	}
}

// Some clients give credit for each DATA frame, however small. A round trip may hold thousands.
func TestEachSmallPieceOfAReplyMayBeRepaid(t *testing.T) {
	t.Parallel()
	const pieces = 2000
	s := serve(t, kit.Polled, func(ctx *fasthttp.RequestCtx) {
		if echo(ctx); string(ctx.Path()) == "/events" {
			ctx.SetBodyStream(iotest.OneByteReader(bytes.NewReader(pattern(pieces))), -1)
		}
	})
	c := s.dialWith(t, h2client.Config{KeepStreamCredit: true, KeepConnCredit: true})
	stream := c.Get("/events")
	c.wantPattern(stream, pieces)
	for range pieces {
		stream.Grant(1)
		c.Grant(1)
	}
	c.wantUsable()
}

const headLimit = 32 << 10

// filling returns a GET whose decoded size, with 32 bytes for each field, is n.
func filling(n int) h2client.Fields {
	head := adding("fill", "")
	head[len(head)-1] = strings.Repeat("x", n-len(strings.Join(head, ""))-32*len(head)/2)
	return head
}

func numbered(n int, name, value string) (fields []string) {
	for i := range n {
		fields = append(fields, strings.ReplaceAll(name, "#", fmt.Sprint(i)), strings.ReplaceAll(value, "#", fmt.Sprint(i)))
	}
	return fields
}

func TestAHeadOverTheLimitGets431AndTheConnectionStays(t *testing.T) {
	t.Parallel()
	const tooBig = "431 Too big request header"
	type row struct {
		head h2client.Fields
		want string
	}
	each(t, map[string]row{
		"at the limit":        {filling(headLimit), "200 /"},
		"one byte over":       {filling(headLimit + 1), tooBig},
		"far over":            {filling(3 * headLimit), tooBig},
		"small until decoded": {adding(slices.Repeat([]string{"bomb", strings.Repeat("x", 4000)}, 400)...), tooBig},
		"490 fields":          {adding(numbered(490, "f#", "v")...), "200 /"},
		"501 fields":          {adding(numbered(501, "f#", "v")...), tooBig},
		"501 cookie crumbs":   {adding(numbered(501, "cookie", "c#=v")...), tooBig},
		"501 trailer names":   {adding("trailer", strings.Repeat("a,", 500)+"a"), tooBig},
	}, func(t *testing.T, r row) {
		s := serve(t, kit.Polled, echo, engine.WithMaxHeadSize(headLimit))
		c := s.dial()
		c.want(c.Open(r.head, true), r.want)
		c.wantUsable()
		if r.want == tooBig {
			s.AwaitMetric(`http_protocol_errors_total,code="431"`, 1)
		}
	})
}

func TestATrailerOverTheLimitReachesNoHandler(t *testing.T) {
	t.Parallel()
	s := serve(t, kit.Polled, echo, engine.WithMaxHeadSize(headLimit))
	c := s.dial()
	for _, trailer := range [][]string{{"sum", strings.Repeat("x", headLimit)}, numbered(501, "f#", "v")} {
		stream := c.Post("/")
		stream.Headers(trailer, true)
		if r := c.reply(stream); r.Status != fasthttp.StatusRequestHeaderFieldsTooLarge && !r.Reset || s.calls.Load() > 0 {
			t.Errorf("got %s", r)
		}
	}
	c.wantUsable()
}

// inFrames sends a GET whose block is spread over n frames.
func inFrames(c client, n int) *h2client.Stream {
	stream := c.Stream(1)
	beginBlock(c)
	for range n - 2 {
		c.Frame(http2.FrameContinuation, 0, 1, nil)
	}
	c.Frame(http2.FrameContinuation, endHeaders, 1, nil)
	return stream
}

func TestABlockOrSettingsBeyondAllReasonEndTheConnection(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		each(t, map[string]func(client){
			"129 frames":        func(c client) { inFrames(c, 129) },
			"130 KiB of fields": func(c client) { c.Get("/", numbered(130, "f#", strings.Repeat("~", 1024))...) },
			"130 KiB in one":    func(c client) { c.Get("/", "f", strings.Repeat("~", 130<<10)) },
			"33 settings":       func(c client) { c.Settings(slices.Repeat([]http2.Setting{{ID: http2.SettingEnablePush}}, 33)...) },
		}, func(t *testing.T, offend func(client)) {
			s := serve(t, tr, echo)
			c, within := s.dial(), s.dial()
			offend(c)
			within.want(inFrames(within, 128), "200 /")
			c.wantFatal(http2.ErrCodeEnhanceYourCalm)
		})
	})
}

func TestALargerHeadLimitAllowsALargerBlock(t *testing.T) {
	t.Parallel()
	c := serve(t, kit.Polled, echo, engine.WithMaxHeadSize(256<<10)).dial()
	c.want(c.Get("/", "f", strings.Repeat("~", 250<<10)), "200 /")
}

func TestALimitOfZeroIsOff(t *testing.T) {
	t.Parallel()
	s := serve(t, kit.Polled, echo, engine.WithMaxConcurrentStreams(0), engine.WithMaxHeadSize(0), engine.WithMaxBufferedBytes(0),
		engine.WithHeadTimeout(0), engine.WithReadTimeout(0), engine.WithWriteTimeout(0), engine.WithIdleTimeout(0))
	c := s.dialStingy(0)
	parked, upload := c.Get(sized(100_000)), c.Post("/", "f", strings.Repeat("~", 300<<10))
	c.getMany(150, "/hold")
	s.awaitHeld(150)
	c.wantPausedAt(parked, 0)
	c.Settings(h2client.Window(100_000)...)
	upload.Data([]byte("body"), nil, true)
	c.wantPattern(parked, 100_000)
	c.want(upload, "200 /body")
}
