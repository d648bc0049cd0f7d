package http2_test

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// echoAsStream is echo with a body of unknown length.
func echoAsStream(ctx *fasthttp.RequestCtx) {
	echo(ctx)
	ctx.SetBodyStream(io.MultiReader(bytes.NewReader(slices.Clone(ctx.Response.Body()))), -1)
}

// mirror sends the request's body back as it arrives.
func mirror(ctx *fasthttp.RequestCtx) {
	ctx.Response.ImmediateHeaderFlush = true
	ctx.SetBodyStream(ctx.RequestBodyStream(), -1)
}

func TestBodiesStreamBothWaysAndAResetCancels(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		done := make(chan (<-chan struct{}), 1)
		c := start(t, tr, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			done <- ctx.Done()
			mirror(ctx)
		}}).goClient()
		up, upload := io.Pipe()
		reply, err := c.RoundTrip(c.request(http.MethodPost, "/", up))
		kit.Check(t, err)
		for in, i := bufio.NewReader(reply.Body), 0; i < 3; i++ {
			fmt.Fprintln(upload, i)
			if got, err := in.ReadString('\n'); got != fmt.Sprintln(i) {
				t.Fatalf("got %q, %v", got, err)
			}
		}
		reply.Body.Close()
		kit.Receive(t, kit.Receive(t, done))
		big := string(pattern(5 << 20))
		c.want(c.post("/", big), "200 "+big)
	})
}

// atEnd is an empty reader that calls itself.
type atEnd func()

func (f atEnd) Read([]byte) (int, error) { f(); return 0, io.EOF }

func TestTrailersFollowBothStreams(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		c := start(t, tr, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			_ = ctx.Response.Header.SetTrailer("Seen")
			ctx.SetBodyStream(io.MultiReader(ctx.RequestBodyStream(), atEnd(func() {
				ctx.Response.Header.SetBytesV("Seen", ctx.Request.Header.Peek("Sum"))
			})), -1)
		}}).dial()
		for _, stream := range []*h2client.Stream{c.Post("/", "trailer", "sum"), c.Post("/")} {
			for i, b := range []byte("abc") {
				stream.Data([]byte{b}, nil, false)
				c.await(stream, func(r h2client.Reply) bool { return r.Size > i })
			}
			stream.Headers(h2client.Fields{"sum", "7"}, true)
			if r := c.want(stream, "200 abc"); !slices.Equal(r.Trailer, h2client.Fields{"seen", "7"}) || r.Head.Values("seen") != nil {
				t.Errorf("got the head %q and the trailer %q", r.Head, r.Trailer)
			}
		}
	})
}

func TestEachFlushOfAStreamWriterIsSentAtOnce(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		events := make(chan string)
		c := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
			ctx.SetBodyStreamWriter(func(w *bufio.Writer) {
				for event := range events {
					_, _ = w.WriteString(event)
					_ = w.Flush()
				}
			})
		}).dial()
		stream := c.Get("/")
		func() {
			defer close(events)
			for i, event := range []string{"a", "b", "c"} {
				events <- event
				c.await(stream, func(r h2client.Reply) bool { return r.Size > i })
			}
		}()
		c.want(stream, "200 abc")
	})
}

// An endless body counts the bytes that are taken from it.
type endless struct {
	taken atomic.Int64
	closer
}

func (e *endless) Read(p []byte) (int, error) {
	clear(p)
	e.taken.Add(int64(len(p)))
	return len(p), nil
}

func TestAReplyStreamIsReadOnlyAsFastAsItIsSent(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		each(t, map[string]func(*server) *h2client.Stream{
			"no credit":   func(s *server) *h2client.Stream { return s.dialStingy(100).Get("/endless") },
			"full socket": func(s *server) *h2client.Stream { return s.dialDeaf().Get("/endless") },
		}, func(t *testing.T, ask func(*server) *h2client.Stream) {
			closed := make(chan struct{})
			body := &endless{closer: func() { close(closed) }}
			s := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
				if echo(ctx); string(ctx.Path()) == "/endless" {
					ctx.SetBodyStream(body, -1)
				}
			})
			stream, before := ask(s), int64(0)
			kit.Eventually(t, "the server stops reading", func() bool {
				before = body.taken.Load()
				s.wantOthersServed()
				return before > 2*kit.BeyondKernel || before > 0 && body.taken.Load() == before
			})
			stream.Reset(http2.ErrCodeCancel)
			if kit.Receive(t, closed); body.taken.Load() > 2*kit.BeyondKernel {
				t.Errorf("the server took %d bytes", body.taken.Load())
			}
		})
	})
}

func TestAStreamedBodyThatIsSpoiledDoesNotLookComplete(t *testing.T) {
	t.Parallel()
	failures := map[string]func(*h2client.Stream){"cancelled": func(s *h2client.Stream) { s.Reset(http2.ErrCodeNo) }}
	for name, spoil := range spoilers {
		failures[name] = spoil
	}
	each(t, failures, func(t *testing.T, spoil func(*h2client.Stream)) {
		read := make(chan error, 1)
		s := start(t, kit.Polled, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			_, err := io.ReadAll(ctx.RequestBodyStream())
			read <- err
		}})
		stream := s.dial().Post("/", "content-length", "4")
		stream.Data([]byte("123"), nil, false)
		s.AwaitMetric(kit.Running, 1)
		spoil(stream)
		if kit.Receive(t, read) == nil {
			t.Error("the handler read to a clean end")
		}
	})
}
