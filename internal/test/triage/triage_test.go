package triage

import (
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestMain(m *testing.M) {
	runtime.GOMAXPROCS(1)
	kit.Main(m)
}

// crowd is how many ordinary requests wait. A new connection needs the runtime's poller a few
// times, which may take a time slice each, and the crowd's work outlasts that many times over.
const crowd = 300

// Polled sockets, and the kind whose input comes through other goroutines.
var transports = slices.DeleteFunc(slices.Clone(kit.Everywhere), func(tr kit.Transport) bool { return tr.Adopted || tr.Wrapped && tr.TLS })

// A site's handler computes for the paths that end in /work, and records the order of all.
type site struct {
	*kit.Server
	busy   chan struct{} // closed once a few requests have run
	rested atomic.Bool   // the test has seen enough, and the handler computes no more

	mu      sync.Mutex
	started []string
}

func newSite(t *testing.T, tr kit.Transport, config admission.Config) *site {
	s := &site{busy: make(chan struct{})}
	s.Server = tr.Handle(t, s.handle, engine.WithAdmission(kit.NewGate(t, config)), engine.WithMaxConcurrentStreams(2*crowd))
	return s
}

func (s *site) handle(ctx *fasthttp.RequestCtx) {
	path := string(ctx.Path())
	if path == "/health/greet" {
		return
	}
	s.mu.Lock()
	if s.started = append(s.started, path); len(s.started) == 3 {
		close(s.busy)
	}
	s.mu.Unlock()
	if strings.HasSuffix(path, "/work") && !s.rested.Load() {
		compute()
	}
	ctx.Write(ctx.PostBody())
}

var sink atomic.Uint64

// compute takes a few milliseconds of CPU, however long the machine makes it wait for them.
func compute() {
	x := sink.Load()
	for range 20_000 {
		for range 100 {
			x = x*6364136223846793005 + 1
		}
		x += sink.Load() // which the race detector slows, as it does the server
	}
	sink.Store(x)
}

func (s *site) order() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.started)
}

// connect returns clients whose connections the server has finished setting up.
func connect(to kit.Endpoint, n int) (clients []*kit.Client) {
	for range n {
		clients = append(clients, to.Dial().Send(kit.Get("/health/greet")).WantBody(""))
	}
	return clients
}

// sendCrowdOfStreams sends the whole crowd on one HTTP/2 connection.
func (s *site) sendCrowdOfStreams() (conn *h2client.Conn, streams []*h2client.Stream) {
	conn = h2client.New(s.DialRaw(nil).Conn, h2client.Config{Patience: kit.Patience})
	conn.Together(func() {
		for range crowd {
			streams = append(streams, conn.Get("/work"))
		}
	})
	return conn, streams
}

// wantAhead checks that the path ran with a quarter of the crowd still waiting. In
// order of arrival it would have been the last.
func (s *site) wantAhead(path string) {
	s.T.Helper()
	if at := slices.Index(s.order(), path); at < 0 || at > crowd*3/4 {
		s.T.Errorf("%s was request %d of %d to run", path, at+1, len(s.order()))
	}
}

var urgentPaths = []string{"/health", "/pay"}

var prioritised = admission.Config{Priority: func(ctx *fasthttp.RequestCtx) admission.Priority {
	if string(ctx.Path()) == "/pay" {
		return admission.Critical
	}
	return admission.Normal
}}

func TestUrgentRequestsOnNewConnectionsRunAheadOfTheQueue(t *testing.T) {
	kit.InTurn(t, transports, func(t *testing.T, tr kit.Transport) {
		s := newSite(t, tr, prioritised)
		tr.TLS = false // for the crowd, whose handshakes would be most of the test
		clients := connect(s.Open(tr), crowd)
		for i, c := range clients {
			c.Send(kit.Post("/work", fmt.Sprint(i)))
		}
		kit.Receive(t, s.busy)
		var urgent []*kit.Client
		for _, path := range urgentPaths {
			urgent = append(urgent, s.Dial().Send(kit.Get(path)))
		}
		for i, c := range urgent {
			c.Want(200)
			s.wantAhead(urgentPaths[i])
		}
		s.rested.Store(true)
		for i, c := range clients {
			c.WantBody(fmt.Sprint(i))
		}
	})
}

func TestUrgentStreamsRunAheadOfTheirConnectionsQueue(t *testing.T) {
	s := newSite(t, kit.HTTP2[0], prioritised)
	conn, streams := s.sendCrowdOfStreams()
	defer conn.Close()
	kit.Receive(t, s.busy)
	for _, path := range urgentPaths {
		streams = append(streams, conn.Get(path))
	}
	for i, stream := range slices.Backward(streams) {
		_, err := stream.Reply()
		kit.Check(t, err)
		s.rested.Store(i <= crowd)
	}
	for _, path := range urgentPaths {
		s.wantAhead(path)
	}
}

// The loop has one connection and no queue. If each preemption of a handler left one more
// runner at work, the goroutine that accepts would wait a time slice for every one of them.
func TestANewConnectionRunsAheadOfAnotherConnectionsStreams(t *testing.T) {
	s := newSite(t, kit.HTTP2[0], admission.Config{})
	conn, streams := s.sendCrowdOfStreams()
	defer conn.Close()
	_, err := streams[crowd/2].Reply()
	kit.Check(t, err)
	s.Dial().Send(kit.Get("/health")).WantBody("").Reset()
	s.rested.Store(true)
	s.wantAhead("/health")
}

func TestOrdinaryRequestsKeepTheirOrderAndCannotRideBehindAHealthCheck(t *testing.T) {
	s := newSite(t, kit.Polled, admission.Config{})
	clients := connect(s.Endpoint, crowd+1)
	var want []string
	for i, c := range clients[:crowd] {
		want = append(want, fmt.Sprintf("/%d/work", i))
		c.Send(kit.Get(want[i]))
	}
	kit.Receive(t, s.busy)
	clients[crowd].Send(kit.Get("/health") + kit.Get("/rider")).Want(200)
	s.rested.Store(true)
	for _, c := range clients {
		c.Want(200)
	}
	s.wantAhead("/health")
	got := slices.DeleteFunc(s.order(), func(path string) bool { return path == "/health" })
	for at, path := range got { // a runner may be preempted between its pick and the handler
		if moved := at - slices.Index(append(want, "/rider"), path); moved < -crowd/8 || moved > crowd/8 {
			t.Fatalf("%s is out of place in %q", path, got)
		}
	}
}

func TestEndlessExemptWorkDoesNotStarveTheRest(t *testing.T) {
	kit.InTurn(t, []kit.Transport{kit.Polled, kit.HTTP2[0]}, func(t *testing.T, tr kit.Transport) {
		s := newSite(t, tr, admission.Config{})
		const greedy, each = 8, 40
		clients := connect(s.Endpoint, greedy+10)
		for _, c := range clients[:greedy] {
			c.Send(strings.Repeat(kit.Get("/health/work"), each))
		}
		kit.Receive(t, s.busy)
		for _, c := range clients[greedy:] {
			c.Send(kit.Get("/work"))
		}
		for _, c := range clients[greedy:] {
			c.Want(200)
		}
		if ran := len(s.order()); ran > greedy*each/2 {
			t.Errorf("10 ordinary requests were done only after %d in all", ran)
		}
		s.rested.Store(true)
		for _, c := range clients {
			c.Reset()
		}
	})
}

func TestAPostponedRequestThatWaitsTooLongIsRefused(t *testing.T) {
	kit.InTurn(t, []kit.Transport{kit.Polled, kit.HTTP2[0]}, func(t *testing.T, tr kit.Transport) {
		s := newSite(t, tr, admission.Config{TargetLatency: 60 * time.Millisecond})
		clients := connect(s.Endpoint, crowd/3)
		for _, c := range clients {
			c.Send(kit.Get("/work"))
		}
		for _, c := range clients {
			c.Reply()
		}
		if s.Metric(kit.RefusedFor("queue_delay")) == 0 {
			t.Errorf("%d ran, and none was refused for its wait", len(s.order()))
		}
	})
}

func TestPostponedRequestsSurviveADrainAndTheirClientsLeaving(t *testing.T) {
	kit.InTurn(t, []kit.Transport{kit.Polled, kit.PolledTLS, kit.HTTP2[0]}, func(t *testing.T, tr kit.Transport) {
		s := newSite(t, tr, admission.Config{MaxRequests: crowd})
		clients, body := connect(s.Endpoint, crowd/5), strings.Repeat("x", 10<<10)
		for _, c := range clients {
			c.Send(kit.Post("/work", body))
		}
		kit.Receive(t, s.busy)
		s.Dial().Send(kit.Get("/health")).WantBody("").Reset() // so the others have been read
		stopped := s.BeginShutdown()
		for i, c := range slices.Backward(clients) {
			if i%2 == 0 {
				c.Reset()
			}
		}
		for i, c := range clients {
			if i%2 == 1 {
				c.WantBody(body).Reset()
			}
		}
		kit.Check(t, kit.Receive(t, stopped))
		s.AwaitEmpty()
	})
}
