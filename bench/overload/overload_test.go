package overload

import (
	"math"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"
)

func newGateway(t *testing.T, deadline time.Duration, h http.HandlerFunc) *gateway {
	server := httptest.NewServer(h)
	g := &gateway{addr: server.Listener.Addr().String(), deadline: deadline}
	t.Cleanup(server.Close)
	t.Cleanup(g.close)
	return g
}

func TestLoadKeepsComingWhileNothingIsAnswered(t *testing.T) {
	const requests = 20
	var arrived atomic.Int32
	all := make(chan struct{})
	g := newGateway(t, 30*time.Second, func(_ http.ResponseWriter, r *http.Request) {
		if arrived.Add(1) == requests {
			close(all)
		}
		select {
		case <-all:
		case <-r.Context().Done():
		}
	})
	exchanges := g.offer(t.Context(), "/", 160, 125*time.Millisecond)
	if len(exchanges) != requests {
		t.Fatalf("sent %d requests, want %d", len(exchanges), requests)
	}
	for i, e := range exchanges {
		if e.fate != answered {
			t.Errorf("request %d has fate %d, want it answered", i, e.fate)
		}
	}
}

func TestEachEndingHasItsFate(t *testing.T) {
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
		if got := newGateway(t, c.deadline, c.handler).offer(t.Context(), "/", 1, time.Second)[0].fate; got != c.want {
			t.Errorf("%s: fate %d, want %d", name, got, c.want)
		}
	}
}

func TestRepliesAfterTheLoadStopsDoNotCountAsCapacity(t *testing.T) {
	const ms = time.Millisecond
	tr := trial{policy: policies[2], load: 3, capacity: 2, length: time.Second,
		requests: []exchange{{answered, 0, 100 * ms}, {answered, 900 * ms, 1100 * ms}, {refused, 0, ms}, {timedOut, 0, deadline}},
		probes:   []exchange{{answered, 0, ms}, {failed, 0, ms}},
	}
	f := tr.figures()
	if math.Round(f.inTime) != 50 || f.share != [fates]float64{50, 25, 25, 0} || f.healthP99 != deadline {
		t.Errorf("figures = %+v", f)
	}
	if goal, ok := tr.target(); !ok || goal.Met {
		t.Errorf("target = %+v, %v; want one that is missed", goal, ok)
	}
}
