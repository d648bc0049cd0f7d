package http2_test

import (
	"io"
	"slices"
	"testing"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

const (
	connectionWindow = 16 << 20
	largestWindow    = 4 << 20 // of a stream
)

// replyKinds are the two ways for a handler to give its body.
var replyKinds = map[string]fasthttp.RequestHandler{"in memory": echo, "streamed": echoAsStream}

func TestAReplyFollowsItsStreamsWindow(t *testing.T) {
	t.Parallel()
	each(t, replyKinds, func(t *testing.T, h fasthttp.RequestHandler) {
		c := serve(t, kit.Polled, h).dialStingy(1)
		stream := c.Get(sized(1000))
		c.wantPausedAt(stream, 1)
		stream.Grant(299)
		c.wantPausedAt(stream, 300)
		c.Settings(h2client.Window(201)...) // adds 200
		c.wantPausedAt(stream, 500)
		c.Settings(h2client.Window(1)...) // leaves -200
		stream.Grant(200)
		c.wantPausedAt(stream, 500)
		c.Settings(slices.Concat(h2client.Window(5000), h2client.Window(101))...) // the last one counts
		c.wantPausedAt(stream, 600)
		stream.Grant(400) // the end of the stream needs no credit
		c.wantPattern(stream, 1000)
	})
}

func TestRepliesShareTheConnectionsWindowInTurns(t *testing.T) {
	t.Parallel()
	const size = 1 << 20
	c := serve(t, kit.Polled, echo).dialWith(t, h2client.Config{Settings: h2client.Window(size), KeepConnCredit: true})
	c.wantPausedAt(c.Get(sized(h2client.DefaultWindow+1)), h2client.DefaultWindow)
	streams := c.getMany(4, sized(size))
	for _, stream := range streams {
		c.wantPausedAt(stream, 0)
	}
	c.Grant(size)
	for _, stream := range streams {
		c.await(stream, func(r h2client.Reply) bool { return r.Size >= size/8 })
	}
	c.Grant(3*size + 1)
	for _, stream := range streams {
		c.wantPattern(stream, size)
	}
}

func TestAReplyWithNoCreditHoldsNoPlaceAndDelaysNoOther(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		c := serve(t, tr, echo, engine.WithAdmission(kit.NewGate(t, admission.Config{MaxRequests: 1}))).dialStingy(0)
		parked := c.Get(sized(100_000))
		c.wantPausedAt(parked, 0)
		c.wantUsable()
		parked.Grant(100_000)
		c.wantPattern(parked, 100_000)
	})
}

func TestTheWindowOfAnUploadGrowsOnlyWhileItIsRead(t *testing.T) {
	kit.Across(t, polled, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			_, _ = io.Copy(io.Discard, ctx.RequestBodyStream())
		}})
		c := s.dial()
		stream := c.Post("/hold")
		s.awaitHeld(1)
		if c.sync(); stream.SoFar().Window != h2client.DefaultWindow {
			t.Errorf("an unread body has a window of %d", stream.SoFar().Window)
		}
		s.release()
		largest, piece := int64(0), pattern(512<<10)
		for range 2 * largestWindow / len(piece) {
			kit.Check(t, stream.Send(piece, false))
			c.sync()
			largest = max(largest, stream.SoFar().Window)
		}
		if largest < largestWindow/2 || largest > largestWindow {
			t.Errorf("the window grew to %d", largest)
		}
		stream.Data(nil, nil, true)
		c.want(stream, "200 ")
	})
}

func TestUnreadBodiesDoNotStarveAnotherUpload(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true})
		c, body := s.dial(), pattern(h2client.DefaultWindow)
		var unread []*h2client.Stream
		for range 20 {
			unread = append(unread, c.post("/hold", body))
		}
		s.awaitHeld(20)
		c.want(c.post("/", pattern(1<<20)), "200 /"+string(pattern(1<<20)))
		s.release()
		for _, stream := range unread {
			c.want(stream, "200 /hold"+string(body))
		}
	})
}

// A leak would stop the client, and credit given twice would take the window past its size.
func TestTheConnectionsCreditComesBackWhateverBecomesOfTheData(t *testing.T) {
	t.Parallel()
	type row struct {
		fields []string
		first  string // the outcome to wait for, before sending
		last   string // or after it; with none, the client cancels
	}
	each(t, map[string]row{
		"read":                {last: "200 "},
		"cancelled":           {},
		"refused":             {fields: []string{"content-length", "1000000000"}, first: "413 Request Entity Too Large"},
		"reset by the server": {fields: []string{"Malformed", "name"}, first: "reset PROTOCOL_ERROR"},
	}, func(t *testing.T, r row) {
		c := serve(t, kit.Polled, echo).dial()
		if window := c.sync().Window; window != connectionWindow {
			t.Fatalf("the connection starts with a window of %d", window)
		}
		data, padding := pattern(16_000), make([]byte, 255)
		streams := make([]*h2client.Stream, 40)
		for i := range streams {
			streams[i] = c.Post(sized(0), r.fields...)
		}
		for _, stream := range streams {
			if r.first != "" {
				c.want(stream, r.first)
			}
			for i := range 4 {
				stream.Data(data, padding, i == 3 && r.last != "")
			}
		}
		for _, stream := range streams {
			if r.last != "" {
				c.want(stream, r.last)
			} else {
				stream.Reset(http2.ErrCodeCancel)
			}
		}
		const mayBeOwed = 512 << 10 // of the 2.5 MB sent, since credit comes in steps
		if window := c.sync().Window; window < connectionWindow-mayBeOwed || window > connectionWindow {
			t.Fatalf("the window is %d", window)
		}
		c.wantUsable()
	})
}

func TestPaddingIsRepaidOnItsStream(t *testing.T) {
	t.Parallel()
	c := serve(t, kit.Polled, echo).dial()
	stream, body, padding := c.Post("/"), pattern(600), make([]byte, 255)
	for i := range body { // more than two windows of padding
		c.await(stream, func(r h2client.Reply) bool { return r.Window >= int64(2+len(padding)) })
		stream.Data(body[i:i+1], padding, i == len(body)-1)
	}
	c.want(stream, "200 /"+string(body))
}

func TestUploadsThatAreRefusedUnreadLeaveTheConnectionUsable(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, echo, engine.WithAdmission(kit.NewGate(t, admission.Config{MaxRequests: 1})))
		c, body := s.goClient(), string(pattern(200<<10))
		held := kit.Async(func() result { return c.get("/hold") })
		s.awaitHeld(1)
		for range 50 {
			c.want(c.post("/", body), overloaded)
		}
		s.release()
		c.want(kit.Receive(t, held), "200 /hold")
		c.want(c.post("/", body), "200 /"+body)
		s.AwaitMetric(kit.Accepted, 1)
	})
}
