package http2_test

import (
	"fmt"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestABlockedHandlerDelaysNoOtherStream(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, echo)
		c := s.dial()
		var quick, held []*h2client.Stream
		c.Together(func() { // a quick reply is due both before and after each handler that blocks
			for range 20 {
				quick, held = append(quick, c.Get("/")), append(held, c.Get("/hold"))
			}
		})
		for _, stream := range quick {
			c.want(stream, "200 /")
		}
		s.awaitHeld(len(held))
		c.want(c.post("/", pattern(300_000)), "200 /"+string(pattern(300_000)))
		c.wantUsable()
		s.release()
		for _, stream := range held {
			c.want(stream, "200 /hold")
		}
	})
}

func TestABlockedHookDelaysNoOtherStream(t *testing.T) {
	t.Parallel()
	s := start(t, kit.Polled, &fasthttp.Server{HeaderReceived: func(h *fasthttp.RequestHeader) fasthttp.RequestConfig {
		if string(h.RequestURI()) == "/stuck" {
			<-t.Context().Done()
		}
		return fasthttp.RequestConfig{}
	}})
	c := s.dial()
	c.Get("/stuck")
	c.wantUsable()
}

func TestEachOfManyStreamsGetsItsOwnReply(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, func(ctx *fasthttp.RequestCtx) {
			time.Sleep(time.Duration(ctx.ConnRequestNum()%3) * time.Millisecond)
			echo(ctx)
		})
		var senders sync.WaitGroup
		for _, c := range []*goClient{s.goClient(), s.goClient()} {
			c.want(c.get("/"), "200 /") // or each sender would dial
			for sender := range 12 {
				senders.Go(func() {
					for i := range 6 {
						path, body := fmt.Sprintf("/%d/%d", sender, i), string(pattern(sender*i*i*300))
						c.want(c.post(path, body), "200 "+path+body)
					}
				})
			}
		}
		senders.Wait()
	})
}

func TestASlowUploadGivesUpItsPlaceAndMustWinItBack(t *testing.T) {
	t.Parallel()
	gate := kit.NewGate(t, admission.Config{MaxRequests: 1})
	s := serve(t, kit.Polled, echo, engine.WithAdmission(gate))
	c := s.dial()
	slow := c.Post("/", "expect", "100-continue")
	c.await(slow, func(r h2client.Reply) bool { return len(r.Interim) > 0 })
	kit.Eventually(t, "the place is free", func() bool { return gate.InFlight() == 0 })
	c.Get("/hold")
	s.awaitHeld(1)
	slow.Data([]byte("body"), nil, true)
	c.want(slow, overloaded)
}

// On one processor the last of these streams would wait half a second, ten times the target.
func TestTheGateSeesHowLongAStreamWasQueued(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	kit.InTurn(t, unalike, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, func(*fasthttp.RequestCtx) {
			for began := time.Now(); time.Since(began) < 5*time.Millisecond; {
				continue
			}
		}, engine.WithAdmission(kit.NewGate(t, admission.Config{TargetLatency: 50 * time.Millisecond})))
		c, outcomes := s.dial(), map[string]int{}
		for _, stream := range c.getMany(100, "/") {
			outcomes[c.reply(stream).String()]++
		}
		if outcomes[overloaded] < 50 || outcomes[overloaded]+outcomes["200 "] != 100 {
			t.Errorf("the outcomes were %v", outcomes)
		}
		s.AwaitAtLeast(kit.RefusedFor("queue_delay"), 50)
	})
}

// This test counts the process's goroutines, so it runs alone.
func TestAWaitingConnectionHoldsNoGoroutine(t *testing.T) {
	kit.InTurn(t, polled, func(t *testing.T, tr kit.Transport) {
		const connections, ofEachClient = 100, 2
		s := serve(t, tr, echo)
		s.wantOthersServed()
		before := runtime.NumGoroutine() + connections*ofEachClient
		wantFew := func(when string) {
			t.Helper()
			if !kit.Holds(func() bool { return runtime.NumGoroutine()-before < connections/4 }) {
				t.Errorf("%s, %d connections hold %d goroutines", when, connections, runtime.NumGoroutine()-before)
			}
		}
		var clients []client
		for range connections {
			c := s.dialStingy(100)
			c.wantUsable()
			clients = append(clients, c)
		}
		wantFew("when idle")
		for _, c := range clients {
			c.wantPausedAt(c.Get(sized(10_000)), 100)
		}
		wantFew("while replies wait for credit")
	})
}
