package upstream

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/VictoriaMetrics/metrics"
)

func TestAConnectionIsReusedUnlessReuseIsOff(t *testing.T) {
	for maxIdle, want := range []int32{5, 1} {
		b := startEcho(t, anyPort)
		p := startPool(t, Options{MaxIdle: maxIdle}, b)
		for range 5 {
			recycle(p.take(Claim{}))
		}
		if got := b.accepted.Load(); got != want {
			t.Errorf("MaxIdle %d: %d connections, want %d", maxIdle, got, want)
		}
	}
}

func TestIdleConnectionsAreCappedPerBackendAndInAll(t *testing.T) {
	for _, tc := range []struct{ perBackend, all, want int }{{3, 100, 6}, {100, 5, 5}, {0, 100, 12}} {
		a, b := startEcho(t, anyPort), startEcho(t, anyPort)
		p := startPool(t, Options{MaxIdle: tc.all, MaxIdlePerBackend: tc.perBackend}, a, b)
		recycle(p.takeMany(12)...)
		p.awaitMetric(tc.want, "upstream_idle_connections")
		eventually(t, "the backends see the surplus close", func() bool { return int(a.open.Load()+b.open.Load()) == tc.want })
	}
}

func TestIdleConnectionsExpire(t *testing.T) {
	for name, tc := range map[string]struct {
		opts   Options
		reuse  Reuse
		reason string
	}{
		"by the idle timeout":   {Options{IdleTimeout: 50 * time.Millisecond}, Reuse{KeepAlive: time.Hour}, `"idle"`},
		"by the backend's word": {Options{IdleTimeout: time.Hour}, Reuse{KeepAlive: 100 * time.Millisecond}, `"idle"`},
		"by age":                {Options{MaxLifetime: 50 * time.Millisecond}, Reuse{}, `"lifetime"`},
	} {
		t.Run(name, func(t *testing.T) {
			tc.opts.MaxIdle = 1
			p := startPool(t, tc.opts, startEcho(t, anyPort))
			p.take(Claim{}).Recycle(tc.reuse)
			p.awaitMetric(1, "closed_total", tc.reason)
		})
	}
}

func TestAnAnnouncedTimeoutIsKeptWithAMargin(t *testing.T) {
	p := startPool(t, Options{MaxIdle: 1}, startEcho(t, anyPort))
	for announced, want := range map[time.Duration]time.Duration{time.Second: 500 * time.Millisecond, 5 * time.Second: 4 * time.Second} {
		c := p.take(Claim{})
		c.Recycle(Reuse{KeepAlive: announced})
		_, before := c.expired(p.options(), want-1, 0)
		_, at := c.expired(p.options(), want, 0)
		if before || !at {
			t.Errorf("timeout=%v: expired just before %v: %v, and at it: %v", announced, want, before, at)
		}
	}
}

func TestAgeNeverCutsARequestShort(t *testing.T) {
	p := startPool(t, Options{MaxIdle: 1, MaxLifetime: time.Millisecond}, startEcho(t, anyPort))
	c := p.take(Claim{})
	time.Sleep(3 * tick)
	if err := ping(c); err != nil {
		t.Fatal(err)
	}
	recycle(c)
	if p.metric("closed_total", `"lifetime"`) != 1 {
		t.Error("the old connection was kept")
	}
}

func TestAnIdleConnectionThatWasClosedOrSpokenOnIsNotUsed(t *testing.T) {
	for name, spoil := range map[string]func(net.Conn){
		"closed":      func(c net.Conn) { c.Close() },
		"stray bytes": func(c net.Conn) { _, _ = c.Write([]byte("HTTP/1.1 408")) },
	} {
		for _, replayable := range []bool{false, true} {
			t.Run(fmt.Sprint(name, "/replayable=", replayable), func(t *testing.T) {
				b := startEcho(t, anyPort)
				p := startPool(t, Options{MaxIdle: 1, MaxConnections: 1}, b)
				recycle(p.take(Claim{}))
				spoil(<-b.conns)
				time.Sleep(2 * briefly)
				if p.take(Claim{Replayable: replayable}).Reused() {
					t.Error("the spoilt connection was used")
				}
			})
		}
	}
}

func TestTheSweeperClosesAnIdleConnectionThatItsBackendHasClosed(t *testing.T) {
	b := startEcho(t, anyPort)
	p := startPool(t, Options{MaxIdle: 9}, b)
	recycle(p.takeMany(2)...)
	(<-b.conns).Close()
	p.awaitMetric(1, "closed_total", `reason="backend"`)
	if !p.take(Claim{Replayable: true}).Reused() {
		t.Error("the other was closed too")
	}
}

func TestARequestThatCannotBeReplayedAvoidsAConnectionNearAnObservedTimeout(t *testing.T) {
	b := startEcho(t, anyPort)
	p := startPool(t, Options{MaxIdle: 1}, b)
	p.mu.Lock()
	p.first().habits.sawHangUp(4*briefly, p.now())
	p.unlock()
	recycle(p.take(Claim{}))
	for _, replayable := range []bool{true, false} {
		time.Sleep(3 * briefly)
		c := p.take(Claim{Replayable: replayable})
		if c.Reused() != replayable {
			t.Errorf("replayable %v: reused %v", replayable, c.Reused())
		}
		recycle(c)
	}
}

func TestWaitersAreServedInOrderAndOverflowIsRefused(t *testing.T) {
	const waiters = 5
	b := startEcho(t, anyPort)
	p := startPool(t, Options{MaxIdle: 1, MaxConnections: 1, MaxOpenRequests: 1 + waiters}, b)
	first := p.take(Claim{})
	served := make(chan int, waiters)
	for i := range waiters {
		go func() {
			c, err := p.Acquire(Claim{})
			if err != nil {
				served <- -1
				return
			}
			served <- i
			recycle(c)
		}()
		p.awaitMetric(i+1, "upstream_queued_requests")
	}
	p.mustFail(Claim{}, ErrOverloaded)

	recycle(first)
	for want := range waiters {
		if got := <-served; got != want {
			t.Errorf("waiter %d was served in place %d", got, want)
		}
	}
	if b.accepted.Load() != 1 || p.metric("queue_full") != 1 {
		t.Errorf("%d connections and %d refusals, want 1 of each", b.accepted.Load(), p.metric("queue_full"))
	}
}

func TestAWaitEndsWithItsTimeItsClientOrThePool(t *testing.T) {
	opts := Options{Targets: []Target{startEcho(t, anyPort).target}, MaxConnections: 1, QueueTimeout: 20 * time.Millisecond}
	p := startPool(t, opts)
	held := p.take(Claim{})
	p.mustFail(Claim{}, ErrOverloaded)

	opts.QueueTimeout = 0
	p.Reconfigure(opts)
	gone := make(chan struct{})
	close(gone)
	p.mustFail(Claim{Done: gone}, ErrCancelled)
	p.awaitMetric(0, "upstream_queued_requests")

	failed := make(chan error)
	go func() { _, err := p.Acquire(Claim{}); failed <- err }()
	p.awaitMetric(1, "upstream_queued_requests")
	p.Close()
	if waiting, holding := <-failed, ping(held); !errors.Is(waiting, ErrClosed) || !errors.Is(holding, ErrClosed) {
		t.Errorf("after Close the waiter got %v, and the holder %v", waiting, holding)
	}
	held.Discard()
	p.mustFail(Claim{}, ErrClosed)
	if names := p.set.ListMetricNames(); len(names) > 0 {
		t.Errorf("still registered: %v", names)
	}
}

func TestStreamsHaveTheirOwnCap(t *testing.T) {
	p := startPool(t, Options{MaxIdle: 1, MaxConnections: 1, MaxOpenRequests: 1, MaxStreams: 2}, startEcho(t, anyPort))
	announced, surprise := p.take(Claim{Stream: true}), p.take(Claim{})
	if _, err := surprise.Detach(); err != nil {
		t.Fatal(err)
	}
	p.mustFail(Claim{Stream: true}, ErrOverloaded)
	ordinary := p.take(Claim{})
	if _, err := ordinary.Detach(); !errors.Is(err, ErrOverloaded) {
		t.Fatalf("Detach past the cap: %v", err)
	}
	announced.Discard()
	announced.Discard()
	p.take(Claim{Stream: true})
	p.mustFail(Claim{Stream: true}, ErrOverloaded)
}

func TestTheBackendWithFewestRequestsIsChosenAndEqualsTakeTurns(t *testing.T) {
	a, b, c := startEcho(t, anyPort), startEcho(t, anyPort), startEcho(t, anyPort)
	p := startPool(t, Options{MaxIdle: 9}, a, b, c)
	slow := p.take(Claim{})
	counts := map[string]int{}
	for range 10 {
		conn := p.take(Claim{})
		counts[conn.Authority()]++
		recycle(conn)
	}
	for authority, n := range counts {
		if authority == slow.Authority() || n != 5 {
			t.Errorf("shares %v while %s is busy", counts, slow.Authority())
		}
	}
}

func TestABackendThatRefusesIsSkippedAndTriedAgainLater(t *testing.T) {
	dead, live := startEcho(t, "127.0.0.77:0"), startEcho(t, anyPort)
	dead.Close()
	p := startPool(t, Options{MaxIdle: 9}, dead, live)
	start := time.Now()
	recycle(p.takeMany(6)...)
	if n := p.metric("connect_failures"); n == 0 || n > 1 && time.Since(start) < firstBackoff || p.metric("backend_up") != 1 {
		t.Errorf("%d attempts on the dead backend; %d up", n, p.metric("backend_up"))
	}

	revived := startEcho(t, dead.Addr().String())
	eventually(t, "the backend is used again", func() bool {
		recycle(p.take(Claim{}))
		return revived.accepted.Load() > 0
	})
	p.awaitMetric(2, "backend_up")
}

func TestTheOnlyBackendIsTriedEvenWhileDown(t *testing.T) {
	b := startEcho(t, "127.0.0.77:0")
	b.Close()
	p := startPool(t, Options{MaxConnections: 1}, b)
	if _, err := p.Acquire(Claim{}); err == nil || errors.Is(err, ErrTimeout) {
		t.Fatalf("Acquire: %v", err)
	}
	startEcho(t, b.Addr().String())
	p.take(Claim{})
}

func TestEveryAddressOfANameIsUsedAndNewOnesAreFound(t *testing.T) {
	a := startEcho(t, "127.0.0.71:0")
	b := startEcho(t, fmt.Sprint("127.0.0.72:", a.target.Port))
	p := startPool(t, Options{Targets: []Target{{Host: "app.test", Port: a.target.Port}}})
	var answer []netip.Addr
	p.lookup = func(context.Context, string, string) ([]netip.Addr, error) {
		if answer == nil {
			return nil, errors.New("no such host")
		}
		return answer, nil
	}
	resolveTo := func(hosts ...string) {
		answer, p.first().addrs.freshTill = nil, 0
		for _, h := range hosts {
			answer = append(answer, netip.MustParseAddr(h))
		}
	}
	if _, err := p.Acquire(Claim{}); err == nil {
		t.Fatal("connected with no address")
	}

	resolveTo("127.0.0.70", "127.0.0.71") // nothing listens on the first
	p.takeMany(4)
	resolveTo("127.0.0.72", "127.0.0.71")
	p.takeMany(4)
	resolveTo() // the resolver fails
	p.takeMany(4)
	if a.accepted.Load() != 8 || b.accepted.Load() != 4 {
		t.Errorf("%d and %d connections, want 8 and 4", a.accepted.Load(), b.accepted.Load())
	}
}

func TestWarmUpOpensWhatTheLimitsWouldKeep(t *testing.T) {
	for _, tc := range []struct {
		opts Options
		want int
	}{
		{Options{MaxIdle: 100}, 12},
		{Options{MaxIdle: 100, MaxConnections: 2}, 4},
		{Options{MaxIdle: 100, MaxIdlePerBackend: 3}, 6},
		{Options{MaxIdle: 2}, 2},
		{Options{}, 0},
	} {
		p := startPool(t, tc.opts, startEcho(t, anyPort), startEcho(t, anyPort))
		if err := p.WarmUp(t.Context(), 6); err != nil {
			t.Fatal(err)
		}
		p.takeMany(tc.want)
		if got := p.metric("opened_total"); got != tc.want {
			t.Errorf("%+v: %d connections, want %d", tc.opts, got, tc.want)
		}
	}
}

func TestWarmUpWaitsForABackendUntilItsDeadline(t *testing.T) {
	b := startEcho(t, "127.0.0.77:0")
	b.Close()
	p := startPool(t, Options{MaxIdle: 9}, b)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if err := p.WarmUp(ctx, 2); err == nil || !strings.Contains(err.Error(), b.target.String()) {
		t.Fatalf("WarmUp: %v", err)
	}

	failures, warmed := p.metric("connect_failures"), make(chan error)
	go func() { warmed <- p.WarmUp(t.Context(), 2) }()
	eventually(t, "an attempt fails", func() bool { return p.metric("connect_failures") > failures })
	startEcho(t, b.Addr().String())
	if err := <-warmed; err != nil || p.metric("upstream_idle_connections") != 2 {
		t.Errorf("WarmUp: %v, with %d idle", err, p.metric("upstream_idle_connections"))
	}
}

func TestReconfiguringLetsWaitersInAndRequestsFinish(t *testing.T) {
	old, next := startEcho(t, anyPort), startEcho(t, anyPort)
	p := startPool(t, Options{MaxIdle: 9, MaxConnections: 1}, old)
	held := p.take(Claim{})
	granted := make(chan *Conn)
	go func() { c, _ := p.Acquire(Claim{}); granted <- c }()
	p.awaitMetric(1, "upstream_queued_requests")

	p.Reconfigure(Options{Targets: []Target{next.target}, MaxIdle: 9})
	if c := <-granted; c == nil || c.Authority() != next.target.Authority() {
		t.Fatal("the waiter did not go to the new backend")
	}
	if err := ping(held); err != nil {
		t.Fatal(err)
	}
	recycle(held)
	eventually(t, "the old backend's connection closes", func() bool { return old.open.Load() == 0 })
	if p.metric(old.target.String()+`"`) != 0 {
		t.Error("the old backend still has metrics")
	}
}

func TestLimitsHoldUnderContention(t *testing.T) {
	const limit = 3
	p := startPool(t, Options{MaxIdle: 2, MaxConnections: limit, MaxOpenRequests: 8, QueueTimeout: time.Millisecond, MaxLifetime: 20 * time.Millisecond}, startEcho(t, anyPort))
	var holding, served atomic.Int32
	var wg sync.WaitGroup
	for range 12 {
		wg.Go(func() {
			for i := 0; served.Load() < 1000 && !t.Failed(); i++ {
				c, err := p.Acquire(Claim{Replayable: i%2 == 0})
				if errors.Is(err, ErrOverloaded) {
					time.Sleep(100 * time.Microsecond)
					continue
				}
				if err != nil {
					t.Error(err)
					return
				}
				if n, err := holding.Add(1), ping(c); n > limit || err != nil {
					t.Errorf("%d connections held; ping: %v", n, err)
				}
				served.Add(1)
				if holding.Add(-1); i%10 == 0 {
					c.Discard()
				} else {
					recycle(c)
				}
			}
		})
	}
	wg.Wait()
	p.awaitMetric(0, "upstream_active_connections")
	p.awaitMetric(0, "upstream_queued_requests")
	p.awaitMetric(p.metric("opened_total"), "closed_total")
}

func TestAnExchangeOnAPooledConnectionAllocatesNothing(t *testing.T) {
	p := startPool(t, Options{MaxIdle: 1}, startEcho(t, anyPort))
	recycle(p.take(Claim{}))
	buf := []byte("?")
	if allocs := testing.AllocsPerRun(500, func() {
		c, _ := p.Acquire(Claim{})
		_, _ = c.Ask(buf)
		_, _ = c.Read(buf)
		c.Recycle(Reuse{})
	}); allocs > 0 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestLabelsAreEscaped(t *testing.T) {
	set := metrics.NewSet()
	p := New(Options{Targets: []Target{{Host: "127.0.0.1", Port: 80}}}, testHost("a\"b\\\nc", set))
	defer p.Close()
	var text bytes.Buffer
	set.WritePrometheus(&text)
	if want := `upstream_backend_up{server_name="a\"b\\\nc",backend="http://127.0.0.1"} 1`; !strings.Contains(text.String(), want) {
		t.Errorf("no %s in\n%s", want, &text)
	}
}
