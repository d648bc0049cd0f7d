package admission

import (
	"flag"
	"io"
	"math"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/valyala/fasthttp"
	"pgregory.net/rapid"
)

func mustNew(tb testing.TB, c Config) *Gate {
	tb.Helper()
	g, err := New(c)
	if err != nil {
		tb.Fatal(err)
	}
	return g
}

func get(target string) *fasthttp.RequestCtx {
	ctx := new(fasthttp.RequestCtx)
	ctx.Request.SetRequestURI(target)
	return ctx
}

// weighing returns a request that byUserValue gives the weight.
func weighing(weight int) *fasthttp.RequestCtx {
	ctx := get("/work")
	ctx.SetUserValue("weight", weight)
	return ctx
}

func byUserValue(ctx *fasthttp.RequestCtx) int { return ctx.UserValue("weight").(int) }

func TestZeroConfigAdmitsEverythingAndCountsNothing(t *testing.T) {
	g := mustNew(t, Config{})
	for range 100 {
		if ticket, verdict := g.Admit(get("/work"), time.Hour); verdict != Admitted || ticket != (Ticket{}) {
			t.Fatalf("got %v with %+v, want admitted with the zero Ticket", verdict, ticket)
		}
	}
	if g.InFlight() != 0 || g.Limit() != 0 {
		t.Errorf("InFlight = %d, Limit = %d; want 0, 0", g.InFlight(), g.Limit())
	}
}

func TestBadConfigNamesTheFieldAndChangesNothing(t *testing.T) {
	g := mustNew(t, Config{MaxRequests: 7})
	for _, c := range []struct {
		field  string
		config Config
	}{
		{"MaxRequests", Config{MaxRequests: -1}},
		{"OverloadStatusCode", Config{OverloadStatusCode: 399}},
		{"OverloadStatusCode", Config{OverloadStatusCode: 600}},
		{"RetryAfter", Config{RetryAfter: -1}},
		{"TargetLatency", Config{TargetLatency: -1}},
		{"ExemptPaths", Config{ExemptPaths: []string{""}}},
		{"ExemptPaths", Config{ExemptPaths: []string{"health"}}},
		{"ExemptPaths", Config{ExemptPaths: []string{"/health*"}}},
		{"ExemptPaths", Config{ExemptPaths: []string{"/*/health"}}},
		{"ExemptPaths", Config{ExemptPaths: []string{"/a/../b"}}},
	} {
		if _, err := New(c.config); err == nil || !strings.Contains(err.Error(), c.field) {
			t.Errorf("New(%+v) = %v, want an error naming %s", c.config, err, c.field)
		}
		if g.Reconfigure(c.config) == nil {
			t.Errorf("Reconfigure accepted %+v", c.config)
		}
	}
	if g.SetMaxRequests(-1) == nil || g.Limit() != 7 {
		t.Errorf("Limit = %d after refused changes, want 7", g.Limit())
	}
}

func TestRetryAfterIsRoundedUpToWholeSeconds(t *testing.T) {
	for d, want := range map[time.Duration]string{
		0: "", 1: "1", time.Second: "1", time.Second + 1: "2", time.Minute: "60", math.MaxInt64: "9223372037",
	} {
		ctx := get("/work")
		mustNew(t, Config{RetryAfter: d, OverloadStatusCode: 429}).Refuse(ctx)
		if got := string(ctx.Response.Header.Peek("Retry-After")); got != want || ctx.Response.StatusCode() != 429 {
			t.Errorf("RetryAfter %v: status %d with %q, want 429 with %q", d, ctx.Response.StatusCode(), got, want)
		}
	}
}

// The model is a list of weights: a request is admitted exactly when it fits.
func TestGateAgreesWithAPlainCount(t *testing.T) {
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		_ = flag.Set("rapid.seed", "1") // repeatable, unless the command line gives another
	}
	rapid.Check(t, func(rt *rapid.T) {
		limit, taken := 3, 0
		g := mustNew(t, Config{MaxRequests: limit, Weight: byUserValue})
		var tickets []Ticket
		var places []int
		rt.Repeat(map[string]func(*rapid.T){
			"admit": func(rt *rapid.T) {
				weight := rapid.SampledFrom([]int{math.MinInt, -1, 0, 1, 2, 5, math.MaxInt}).Draw(rt, "weight")
				ticket, verdict := g.Admit(weighing(weight), 0)
				want := min(max(weight, 1), limit) // nothing is counted without a limit
				if fits := limit == 0 || want <= limit-taken; verdict.Refused() == fits {
					rt.Fatalf("weight %d with %d of %d taken: %v", weight, taken, limit, verdict)
				} else if !fits {
					want = 0
				}
				tickets, places, taken = append(tickets, ticket), append(places, want), taken+want
			},
			"release, perhaps again": func(rt *rapid.T) {
				if len(tickets) == 0 {
					rt.Skip()
				}
				i := rapid.IntRange(0, len(tickets)-1).Draw(rt, "ticket")
				tickets[i].Release(time.Millisecond)
				taken, places[i] = taken-places[i], 0
			},
			"change the limit": func(rt *rapid.T) {
				limit = rapid.SampledFrom([]int{0, 1, 2, 10, math.MaxInt}).Draw(rt, "limit")
				if err := g.SetMaxRequests(limit); err != nil {
					rt.Fatal(err)
				}
			},
			"": func(rt *rapid.T) {
				if g.InFlight() != taken || g.Limit() != limit {
					rt.Fatalf("%d of %d taken, want %d of %d", g.InFlight(), g.Limit(), taken, limit)
				}
			},
		})
	})
}

func TestConcurrentRequestsNeverExceedTheCap(t *testing.T) {
	const limit = 3
	for _, target := range []time.Duration{0, time.Millisecond} {
		config := Config{MaxRequests: limit, TargetLatency: target}
		g := mustNew(t, config)
		var running atomic.Int32
		var workers sync.WaitGroup
		for range 16 {
			workers.Go(func() {
				ctx := get("/work")
				for i := range 2000 {
					if ticket, verdict := g.Admit(ctx, 0); !verdict.Refused() {
						if n := running.Add(1); n > limit {
							t.Errorf("%d requests are running", n)
						}
						if err := g.Reconfigure(config); err != nil {
							t.Error(err)
						}
						running.Add(-1)
						ticket.Release(time.Duration(i) * time.Microsecond)
					}
				}
			})
		}
		workers.Wait()
		if g.InFlight() != 0 {
			t.Errorf("InFlight = %d at the end", g.InFlight())
		}
	}
}

func TestRefusedHeavyRequestsNeverCrowdOutOneThatFits(t *testing.T) {
	g := mustNew(t, Config{MaxRequests: 10, Weight: byUserValue})
	g.Admit(weighing(9), 0)
	var workers sync.WaitGroup
	for _, weight := range []int{1, 5, 5, 5} {
		workers.Go(func() {
			ctx := weighing(weight)
			for range 50_000 {
				ticket, verdict := g.Admit(ctx, 0)
				if verdict.Refused() != (weight > 1) {
					t.Errorf("weight %d with one place free: %v", weight, verdict)
					return
				}
				ticket.Release(0)
			}
		})
	}
	workers.Wait()
}

func TestMiddlewareReleasesAfterAPanic(t *testing.T) {
	for _, c := range []Config{{MaxRequests: 1}, {TargetLatency: time.Second}} {
		g := mustNew(t, c)
		func() {
			defer func() {
				if during := recover(); during != 1 {
					t.Errorf("%+v: InFlight = %v in the handler, want 1", c, during)
				}
			}()
			g.Middleware(func(*fasthttp.RequestCtx) { panic(g.InFlight()) })(get("/work"))
		}()
		if g.InFlight() != 0 {
			t.Errorf("%+v: InFlight = %d after the panic", c, g.InFlight())
		}
	}
}

// serve runs h on fasthttp's server and returns its URL.
func serve(t *testing.T, h fasthttp.RequestHandler) string {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server := &fasthttp.Server{Handler: h}
	go server.Serve(ln) //nolint:errcheck // a failure shows in the requests
	t.Cleanup(func() { _ = server.Shutdown() })
	return "http://" + ln.Addr().String()
}

func fetch(t *testing.T, url string) (*http.Response, string) {
	resp, err := http.Get(url)
	if err != nil {
		t.Error(err)
		return new(http.Response), ""
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	return resp, string(body)
}

func TestFullGateSharedByTwoServersRefusesWorkButNotProbes(t *testing.T) {
	g := mustNew(t, Config{MaxRequests: 2, RetryAfter: 1500 * time.Millisecond})
	entered, leave := make(chan struct{}), make(chan struct{})
	handler := g.Middleware(func(ctx *fasthttp.RequestCtx) {
		if string(ctx.Path()) == "/slow" {
			entered <- struct{}{}
			<-leave
		}
	})
	a, b := serve(t, handler), serve(t, handler)
	var slow sync.WaitGroup
	for _, url := range []string{a, b} {
		slow.Go(func() { fetch(t, url+"/slow") })
		<-entered
	}

	resp, body := fetch(t, a+"/work")
	if resp.StatusCode != http.StatusServiceUnavailable || body != `{"error":"server overloaded"}` || resp.Close ||
		resp.Header.Get("Content-Type") != "application/json" || resp.Header.Get("Retry-After") != "2" {
		t.Errorf("refusal is %+v with body %q", resp, body)
	}
	if resp, _ := fetch(t, b+"/health/ready"); resp.StatusCode != http.StatusOK {
		t.Errorf("the probe got %d", resp.StatusCode)
	}
	close(leave)
	slow.Wait()
	if resp, _ := fetch(t, a+"/work"); resp.StatusCode != http.StatusOK {
		t.Errorf("got %d once the gate was empty", resp.StatusCode)
	}
}

func TestRequestPathDoesNotAllocate(t *testing.T) {
	var now time.Duration
	g := mustNew(t, Config{
		MaxRequests: 1000, TargetLatency: 10 * ms, RetryAfter: time.Second,
		Weight:   func(*fasthttp.RequestCtx) int { return 2 },
		Priority: func(*fasthttp.RequestCtx) Priority { return Normal },
	})
	g.now = func() time.Duration { return now }
	work, probe := get("/users/7/orders"), get("/health/ready?full=1")
	work.SetRemoteAddr(&net.TCPAddr{IP: net.ParseIP("2001:db8::1")})
	handler := g.Middleware(func(*fasthttp.RequestCtx) {})
	var tickets [200]Ticket
	var seen [TooLate + 1]bool
	limited := false
	allocs := testing.AllocsPerRun(10, func() {
		for range 100 {
			handler(work)
		}
		_, exempt := g.Admit(probe, 0)
		_, late := g.Admit(work, time.Hour)
		seen[exempt], seen[late] = true, true
		for i := range tickets {
			var verdict Verdict
			if tickets[i], verdict = g.Admit(work, 0); verdict.Refused() {
				g.Refuse(work)
			}
			seen[verdict], limited, now = true, limited || g.Limit() < 1000, now+ms
		}
		for i := range tickets {
			tickets[i].Release(200 * ms)
		}
		now += time.Hour
	})
	if allocs != 0 || seen != [...]bool{true, true, true, true} || !limited {
		t.Errorf("%v allocations; verdicts seen %v; limiter used: %v", allocs, seen, limited)
	}
}

func TestPrioritiesShareOutMaxRequests(t *testing.T) {
	var p Priority
	g := mustNew(t, Config{MaxRequests: 16, Priority: func(*fasthttp.RequestCtx) Priority { return p }})
	for i, want := range []int{12, 12, 14, 16, 16} {
		p = Sheddable - 1 + Priority(i)
		for range 20 {
			g.Admit(get("/work"), 0)
		}
		if g.InFlight() != want || g.Urgent(get("/work")) != (p > Normal) || !g.Urgent(get("/health")) {
			t.Errorf("priority %d: %d places taken, want %d; urgent: %v", p, g.InFlight(), want, g.Urgent(get("/work")))
		}
	}
}

func TestSheddingLastsFiveSecondsAfterARefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := mustNew(t, Config{MaxRequests: 1})
		var states []bool
		for range 2 {
			g.Admit(get("/work"), 0)
			states = append(states, g.Shedding())
		}
		for _, wait := range []time.Duration{4900 * ms, 200 * ms} {
			time.Sleep(wait)
			states = append(states, g.Shedding())
		}
		if want := []bool{false, true, true, false}; !slices.Equal(states, want) {
			t.Errorf("Shedding was %v, want %v", states, want)
		}
	})
}

func TestEveryPartOfAGateMayBeUsedAtOnce(t *testing.T) {
	g := mustNew(t, Config{TargetLatency: 10 * ms})
	var clock atomic.Int64
	g.now = func() time.Duration { return time.Duration(clock.Add(int64(ms / 20))) }
	var limited atomic.Bool
	var workers sync.WaitGroup
	for worker := range 8 {
		workers.Go(func() {
			var held []Ticket
			for i := range 3000 {
				quick, _ := g.Admit(get(madeUpPath(worker+i%100)), 0)
				quick.Release(time.Microsecond)
				stuck, _ := g.Admit(get("/stuck"), 0)
				if i%100 == 0 && len(g.LimitedRoutes()) > 0 {
					limited.Store(true)
				}
				// The route stays stuck until it is seen to be limited, however the workers interleave.
				if held = append(held, stuck); i < 10 || i%1000 == 999 && limited.Load() || i == 2999 {
					for j := range held {
						held[j].Release(5 * ms)
					}
					held = nil
				}
			}
		})
	}
	workers.Wait()
	clock.Add(int64(time.Hour))
	if !limited.Load() || g.InFlight() != 0 || g.Limit() != 0 {
		t.Errorf("limited: %v; at the end InFlight = %d, Limit = %d", limited.Load(), g.InFlight(), g.Limit())
	}
}

func BenchmarkAdmitAndRelease(b *testing.B) {
	for _, c := range []struct {
		name        string
		config      Config
		path        string
		handlerTime time.Duration
	}{
		{"off", Config{}, "/plaintext", time.Microsecond},
		{"max_requests", Config{MaxRequests: 1000}, "/plaintext", time.Microsecond},
		{"target_latency/quick", Config{TargetLatency: 250 * ms}, "/plaintext", time.Microsecond},
		{"target_latency/long_path", Config{TargetLatency: 250 * ms}, "/api/v1/users/12345/orders/67890", time.Microsecond},
		{"target_latency/slow", Config{TargetLatency: 250 * ms}, "/plaintext", 20 * ms},
	} {
		b.Run(c.name, func(b *testing.B) {
			g, ctx := mustNew(b, c.config), get(c.path)
			b.ReportAllocs()
			for b.Loop() {
				ticket, _ := g.Admit(ctx, time.Microsecond)
				ticket.Release(c.handlerTime)
			}
		})
	}
}

func TestMiddlewareFindsTheCapacityOfADependency(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool := make(chan struct{}, 8)
		handler := mustNew(t, Config{TargetLatency: simTarget}).Middleware(func(*fasthttp.RequestCtx) {
			pool <- struct{}{}
			time.Sleep(20 * ms)
			<-pool
		})
		const sent = 3600 // three times the capacity, for three seconds
		inTime := make(chan bool, sent)
		for range sent {
			go func() {
				ctx, start := get("/work"), time.Now()
				handler(ctx)
				inTime <- ctx.Response.StatusCode() == fasthttp.StatusOK && time.Since(start) <= simDeadline
			}()
			time.Sleep(second / 1200)
		}
		answered := 0
		for range sent {
			if <-inTime {
				answered++
			}
		}
		if answered < sent/3*9/10 {
			t.Errorf("%d of %d were answered in time, want about a third", answered, sent)
		}
	})
}
