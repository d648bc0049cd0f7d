package http2_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/lifecycle"
)

// warning is the first GOAWAY of two, which refuses no stream.
var warning = h2client.GoAway{Last: 1<<31 - 1, Code: http2.ErrCodeNo}

// awaitWarning waits for the first GOAWAY, and returns the payload of the PING that goes with it.
func (c client) awaitWarning() []byte {
	c.t.Helper()
	state, err := c.Await(func(s h2client.State) bool { return len(s.GoAways) > 0 && len(s.Pings) > 0 })
	if err != nil || state.GoAways[0] != warning {
		c.t.Fatalf("got GOAWAYs %v, and %v", state.GoAways, err)
	}
	return state.Pings[len(state.Pings)-1][:]
}

// wantGracefulEnd checks for both GOAWAYs, and then a clean close.
func (c client) wantGracefulEnd(last uint32) {
	c.t.Helper()
	state, want := c.awaitEnd(), []h2client.GoAway{warning, {Last: last}}
	if !slices.Equal(state.GoAways, want) || !errors.Is(state.Err, io.EOF) {
		c.t.Fatalf("got GOAWAYs %v and then %v, want %v and a clean close", state.GoAways, state.Err, want)
	}
}

func TestRetirementTakesTwoGOAWAYsAndLetsStreamsFinish(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		type row struct {
			policy lifecycle.Policy
			reason string
		}
		each(t, map[string]row{
			"count":                  {lifecycle.Policy{MaxRequestCount: 2}, "max_request_count"},
			"age, with no free time": {lifecycle.Policy{MaxAge: time.Nanosecond}, "max_age"},
			"SetConnectionClose":     {lifecycle.Policy{}, "handler"},
		}, func(t *testing.T, r row) {
			s := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
				if echo(ctx); r.reason == "handler" {
					ctx.SetConnectionClose()
				}
			}, engine.WithLifecycle(r.policy))
			c := s.dial()
			held := c.Get("/hold")
			s.awaitHeld(1)
			last := c.Get("/")
			c.want(last, "200 /")
			c.awaitGoAways(2)
			c.post("/too/late", []byte("body"))
			c.sync()
			s.release()
			c.want(held, "200 /hold")
			c.wantGracefulEnd(last.ID)
			if s.AwaitMetric(kit.ClosedFor(r.reason), 1); s.calls.Load() != 2 {
				t.Error("a stream past the last GOAWAY reached the handler")
			}
		})
	})
}

func TestTheSecondGOAWAYComesEvenIfThePingIsNotAnswered(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		c := serve(t, tr, echo, engine.WithLifecycle(lifecycle.Policy{MaxRequestCount: 1})).
			dialWith(t, h2client.Config{IgnorePings: true})
		began := time.Now()
		c.want(c.Get("/"), "200 /")
		c.awaitWarning()
		c.Frame(http2.FramePing, ack, 0, []byte("another!"))
		if c.wantGracefulEnd(1); time.Since(began) < 2500*time.Millisecond {
			t.Errorf("the server waited only %v", time.Since(began))
		}
	})
}

func TestBodiesThatCannotBeSentAgainSurviveRetirements(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		type row struct {
			policy      lifecycle.Policy
			reason      string
			retirements int
		}
		each(t, map[string]row{
			"count": {lifecycle.Policy{MaxRequestCount: 20}, "max_request_count", 10},
			"age":   {lifecycle.Policy{MaxAge: 100 * time.Millisecond}, "max_age", 1},
		}, func(t *testing.T, r row) {
			s := serve(t, tr, echo, engine.WithLifecycle(r.policy))
			c := s.goClient()
			var enough atomic.Bool
			var senders sync.WaitGroup
			defer senders.Wait()
			defer enough.Store(true)
			for range 16 {
				senders.Go(func() {
					for i := 0; !enough.Load() && !t.Failed(); i++ {
						c.want(c.postOnce("/", fmt.Sprint(i)), fmt.Sprint("200 /", i))
						time.Sleep(time.Duration(i%8) * time.Millisecond)
					}
				})
			}
			s.AwaitAtLeast(kit.ClosedFor(r.reason), r.retirements)
		})
	})
}

// The reply's end is in the kernel long before the client has it. The client's credit
// would meet a closed socket, and the reset that this draws would destroy the rest.
func TestASlowDownloadOutlastsTheEndOfItsConnection(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		type row struct {
			option engine.Option
			end    func(*server) error
		}
		wait := func(*server) error { return nil }
		each(t, map[string]row{
			"age":      {engine.WithLifecycle(lifecycle.Policy{MaxAge: time.Nanosecond}), wait},
			"idleness": {engine.WithIdleTimeout(brief), wait},
			"drain":    {nil, func(s *server) error { return s.Stop() }},
			"eviction": {engine.WithMaxConnections(1), func(s *server) error {
				s.Dial().Send(kit.Get("/", kit.Closing)).WantLast(http.StatusOK, "/")
				return nil
			}},
		}, func(t *testing.T, r row) {
			const size = 600_000
			s := serve(t, tr, echo, r.option)
			c := s.goClientOver(slowTo(200_000))
			reply, err := c.RoundTrip(c.request(http.MethodGet, sized(size), nil))
			kit.Check(t, err)
			download := kit.Async(func() result {
				whole, err := kit.Whole(reply, nil)
				return result{whole, err}
			})
			kit.Check(t, r.end(s))
			c.want(kit.Receive(t, download), "200 "+string(pattern(size)))
		})
	})
}

// These clients neither answer a PING nor close, so a server that waited for them would keep newcomers out.
func TestAnIdleConnectionIsEvictedWithoutWaitingForItsClient(t *testing.T) {
	kit.Across(t, polled, func(t *testing.T, tr kit.Transport) {
		const ceiling, newcomers = 30, 10
		s := serve(t, tr, echo, engine.WithMaxConnections(ceiling))
		var idle []client
		for range ceiling {
			c := s.dialWith(t, h2client.Config{IgnorePings: true})
			c.want(c.Get("/"), "200 /")
			idle = append(idle, c)
		}
		for range newcomers {
			s.dial().Get("/hold")
		}
		s.awaitHeld(newcomers)
		s.AwaitAtLeast(kit.ClosedFor("evicted"), newcomers) // on a busy machine, a slow eviction brings another
		kit.Eventually(t, "the clients see the close", func() bool {
			return len(slices.DeleteFunc(slices.Clone(idle), func(c client) bool { return c.State().Err == nil })) >= newcomers
		})
		for _, c := range idle {
			if state := c.State(); state.Err != nil && !slices.Equal(state.GoAways, []h2client.GoAway{{Last: 1}}) {
				t.Errorf("evicted with the GOAWAYs %v", state.GoAways)
			}
		}
	})
}

func TestAConnectionIsEvictedOnlyWithoutStreams(t *testing.T) {
	kit.Across(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, echo, engine.WithMaxConnections(1))
		c := s.goClient()
		c.want(c.get("/"), "200 /")
		s.Dial().Send(kit.Get("/new", kit.Closing)).WantLast(http.StatusOK, "/new")
		s.AwaitMetric(kit.ClosedFor("evicted"), 1)

		busy := s.dial()
		upload := busy.Post("/")
		s.AwaitMetric(kit.Streams, 2)
		newcomer := s.Dial().Send(kit.Get("/new"))
		newcomer.WantSilence(1200 * time.Millisecond)
		upload.Data(nil, nil, true)
		busy.want(upload, "200 /")
		newcomer.WantBody("/new")
	})
}

func TestADrainLetsEveryKindOfStreamFinish(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, echo)
		idle, busy := s.dial(), s.dialStingy(100)
		idle.want(idle.Get("/"), "200 /")
		held, uploading, parked := busy.Get("/hold"), busy.Post("/"), busy.Get(sized(1000))
		busy.wantPausedAt(parked, 100)
		s.awaitHeld(1)
		stopped := s.BeginShutdown()
		idle.wantGracefulEnd(1)
		s.AwaitMetric(kit.ClosedFor("shutdown"), 1)

		busy.awaitGoAways(2)
		s.release()
		busy.want(held, "200 /hold")
		uploading.Data([]byte("body"), nil, true)
		busy.want(uploading, "200 /body")
		if len(stopped) > 0 {
			t.Error("Shutdown has returned with a reply unsent")
		}
		parked.Grant(900)
		busy.wantPattern(parked, 1000)
		busy.wantGracefulEnd(parked.ID)
		kit.Check(t, kit.Receive(t, stopped))
	})
}

func TestADrainTellsAnEndlessReplyToEnd(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
			done := ctx.Done()
			ctx.Response.ImmediateHeaderFlush = true
			ctx.SetBodyStreamWriter(func(w *bufio.Writer) {
				<-done
				_, _ = w.WriteString("goodbye")
			})
		})
		c := s.dial()
		stream := c.Get("/")
		c.awaitHead(stream)
		stopped := s.BeginShutdown()
		c.want(stream, "200 goodbye")
		c.wantGracefulEnd(stream.ID)
		kit.Check(t, kit.Receive(t, stopped))
	})
}

func TestShutdownSaysWhatItsDeadlineCut(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		each(t, map[string]func(*server){
			"a handler": func(s *server) { s.dial().Get("/hold"); s.awaitHeld(1) },
			"an upload": func(s *server) { s.dial().Post("/"); s.AwaitMetric(kit.Streams, 1) },
			"a reply with no credit": func(s *server) {
				c := s.dialStingy(0)
				c.wantPausedAt(c.Get("/"), 0)
			},
			"a reply stream": func(s *server) {
				c := s.dial()
				c.awaitHead(c.Get("/endless"))
			},
			"a reply that the socket does not take": func(s *server) {
				s.dialDeaf().Get(sized(kit.BeyondKernel))
				s.AwaitMetric(`http_responses_total,class="2xx"`, 1)
			},
		}, func(t *testing.T, begin func(*server)) {
			s := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
				if echo(ctx); string(ctx.Path()) == "/endless" {
					ctx.Response.ImmediateHeaderFlush = true
					ctx.SetBodyStreamWriter(func(*bufio.Writer) { <-t.Context().Done() })
				}
			}, engine.WithLifecycle(lifecycle.Policy{MaxRequestCount: 1}))
			begin(s)
			if err := s.StopWithin(brief); err == nil || !strings.Contains(err.Error(), "force-closed 1 ") {
				t.Errorf("Shutdown: %v", err)
			}
		})
	})
}

func TestShutdownCountsTheRepliesThatAPauseHoldsBack(t *testing.T) {
	t.Parallel()
	const streams = 20
	s := serve(t, kit.Polled, echo, engine.WithMaxConcurrentStreams(streams), engine.WithLifecycle(lifecycle.Policy{MaxRequestCount: 1}))
	c := s.dialWith(t, h2client.Config{IgnorePings: true})
	open := c.getMany(streams, "/hold?size=0") // a reply with no body ends its stream before it is sent
	s.awaitHeld(streams)
	s.release()
	s.AwaitMetric(`http_responses_total,class="2xx"`, streams)
	err := s.StopWithin(20 * time.Millisecond)
	c.awaitEnd()
	if last := open[streams-1].SoFar(); !last.Ended && err == nil {
		t.Errorf("Shutdown reported nothing, and a reply is %s", last)
	}
}

func TestAClientThatLeavesFreesAllThatItHeld(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
			if echo(ctx); string(ctx.Path()) == "/wait" {
				<-ctx.Done()
			}
		})
		c := s.dialStingy(0)
		c.Get("/wait")
		kit.Check(t, c.Post("/").Send(pattern(100_000), false))
		c.wantPausedAt(c.Get(sized(100_000)), 0)
		s.AwaitMetric(kit.Running, 1)
		s.AwaitAtLeast(kit.Buffered, 200_000)
		c.Close()
		s.AwaitEmpty()
		s.AwaitMetric(kit.ClosedFor("client"), 1)
	})
}

// Chromium fails a queued request if the reply that makes room for it has a GOAWAY just behind it.
func TestAClientAtItsStreamLimitIsPingedAndSentNothingBeforeTheGOAWAY(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		const streams = 20
		release := make(chan struct{})
		s := serve(t, tr, func(ctx *fasthttp.RequestCtx) { <-release; echo(ctx) },
			engine.WithMaxConcurrentStreams(streams), engine.WithLifecycle(lifecycle.Policy{MaxRequestCount: 1}))
		c := s.dialOver(t, h2client.Config{IgnorePings: true}, func(nc net.Conn) net.Conn { return nc })
		open := c.getMany(streams, "/")
		s.AwaitMetric(kit.Running, streams)
		close(release)
		for _, stream := range open {
			c.want(stream, "200 /")
			if state := c.State(); len(state.GoAways) == 0 || len(state.Pings) < 2 {
				t.Fatalf("a reply came after %d GOAWAYs and %d PINGs", len(state.GoAways), len(state.Pings))
			}
		}
	})
}
