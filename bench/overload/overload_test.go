package overload

import (
	"math"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync/atomic"
	"testing"
	"time"
)

const ms = time.Millisecond

// onEitherProtocol runs a test with a function that returns a gateway to a new server.
func onEitherProtocol(t *testing.T, test func(t *testing.T, serve func(time.Duration, http.HandlerFunc) *gateway)) {
	for name, http2 := range map[string]bool{"http1": false, "http2": true} {
		t.Run(name, func(t *testing.T) {
			test(t, func(deadline time.Duration, h http.HandlerFunc) *gateway {
				server := httptest.NewUnstartedServer(h)
				server.Config.Protocols = new(http.Protocols)
				server.Config.Protocols.SetHTTP1(!http2)
				server.Config.Protocols.SetUnencryptedHTTP2(http2)
				server.Start()
				t.Cleanup(server.Close)
				return &gateway{addr: server.Listener.Addr().String(), http2: http2, deadline: deadline}
			})
		})
	}
}

func TestLoadKeepsComingWhileNothingIsAnswered(t *testing.T) {
	onEitherProtocol(t, func(t *testing.T, serve func(time.Duration, http.HandlerFunc) *gateway) {
		const requests = streams + 20
		var arrived atomic.Int32
		all := make(chan struct{})
		g := serve(30*time.Second, func(w http.ResponseWriter, r *http.Request) {
			if host, _, _ := net.SplitHostPort(r.RemoteAddr); host != "127.0.0.3" {
				w.WriteHeader(http.StatusForbidden)
			}
			if arrived.Add(1) == requests {
				close(all)
			}
			select {
			case <-all:
			case <-r.Context().Done():
			}
		})
		g.client = 2
		exchanges := g.offer(t.Context(), []string{"/"}, flow{rate: 1000, batch: 1}.instants(0, 0, requests*ms))
		if got := share([][]exchange{exchanges}, answered); len(exchanges) != requests || got != 100 {
			t.Errorf("%.0f%% of %d requests were answered, want all of %d", got, len(exchanges), requests)
		}
	})
}

func TestEachEndingHasItsFate(t *testing.T) {
	onEitherProtocol(t, func(t *testing.T, serve func(time.Duration, http.HandlerFunc) *gateway) {
		for name, c := range map[string]struct {
			handler  http.HandlerFunc
			deadline time.Duration
			want     fate
		}{
			"200":     {func(http.ResponseWriter, *http.Request) {}, time.Minute, answered},
			"503":     {func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }, time.Minute, refused},
			"404":     {http.NotFound, time.Minute, failed},
			"closed":  {func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }, time.Minute, failed},
			"silence": {func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }, 20 * time.Millisecond, timedOut},
		} {
			if got := serve(c.deadline, c.handler).offer(t.Context(), []string{"/"}, []time.Duration{0})[0].fate; got != c.want {
				t.Errorf("%s: fate %d, want %d", name, got, c.want)
			}
		}
	})
}

func TestAFlowChangesItsRateAfterTheWarmUp(t *testing.T) {
	due := flow{before: 100, rate: 1000}.instants(1, 10*time.Second, 10*time.Second)
	before, _ := slices.BinarySearch(due, 10*time.Second)
	if after := len(due) - before; before < 900 || before > 1100 || after < 9500 || after > 10500 {
		t.Errorf("%d requests and then %d, want about 1,000 and 10,000", before, after)
	}
}

func TestRepliesAfterTheLoadStopsDoNotCountAsCapacity(t *testing.T) {
	tr := &trial{workload: workload{capacity: 2, deadline: 500 * ms, warmUp: 1, length: 1}, unit: time.Second,
		sent: [][]exchange{
			{{answered, 1000 * ms, 1100 * ms}, {answered, 1900 * ms, 2100 * ms}, {timedOut, 1000 * ms, 1500 * ms}},
			{{refused, 1000 * ms, 1001 * ms}},
		},
		probes: []exchange{{answered, 0, ms}, {failed, 0, ms}},
	}
	for want, m := range map[float64]measure{50: wholeGoodput, 25: allLost, 0: othersAnswered} {
		if got := m.of(tr); math.Round(got) != want {
			t.Errorf("%s = %v, want %v", m.name, got, want)
		}
	}
	if replies, probes := tr.replyP99(), tr.p99(tr.probes); replies != 200*ms || probes != tr.deadline {
		t.Errorf("p99 = %v for replies and %v for probes", replies, probes)
	}
}
