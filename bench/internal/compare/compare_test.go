package compare

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
)

func served(p peer.Peer, p99 time.Duration, requests ...int64) *entrant {
	e := &entrant{Peer: p, runs: map[int]run{}}
	for round, n := range requests {
		e.runs[round] = run{Result: load.Result{Requests: n * 1000, Elapsed: time.Second, P99: p99}, cpu: time.Second}
	}
	return e
}

func TestTheHeadlineComparesFastserveWithEachMainPeer(t *testing.T) {
	ours, extra := served(peer.Fastserve, 4*time.Second, 150, 300), served(peer.Hertz, 0, 1, 1)
	extra.extra = true
	theirs := served(peer.Fasthttp, 2*time.Second, 100, 150)
	r := report("", []contest{
		{workload{title: "a", peers: pair}, []*entrant{ours, theirs, served(peer.Nginx, 0, 300, 200), served(peer.H2O, 0), extra}},
		{workload{title: "b", peers: pair, metric: &p99}, []*entrant{ours, theirs}},
		{workload{title: "without fastserve", peers: pair}, []*entrant{theirs, extra}},
	})
	for i, want := range []string{
		"[[a 225k fasthttp 1.75x (1.50x–2.00x)] [  nginx 1.00x (0.50x–1.50x), no clear difference] [  h2o no result]]",
		"[]",
		"[[b 4.00 s fasthttp 2.00x]]",
	} {
		if got := fmt.Sprint(r.Headline[i].Rows); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestTheHeadlineShowsFailedRequests(t *testing.T) {
	ours := served(peer.Fastserve, 0)
	ours.runs[0] = run{Result: load.Result{Requests: 1002, BadStatus: 2, Errors: 1}, cpu: time.Second}
	table := headline([]contest{{workload{peers: pair}, []*entrant{ours, served(peer.Fasthttp, 0, 1)}}}, &perCPU)
	if got, want := table.Rows[0][1], "1.0k (3 failed)"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestErrorRepliesDoNotCountAsThroughput(t *testing.T) {
	if got := perCPU.of(run{Result: load.Result{Requests: 100, BadStatus: 40}, cpu: 2 * time.Second}); got != 30 {
		t.Errorf("got %v, want 30", got)
	}
}

func TestOptionsChooseWorkloadsPeersAndRounds(t *testing.T) {
	for want, opts := range map[string]harness.Options{
		"sleep fastserve:5 fasthttp:5":                           {Workloads: []string{"sleep"}},
		"sleep fastserve:5 fasthttp:5 net/http:3 nbio:3 hertz:3": {Workloads: []string{"sleep"}, Full: true},
		"sleep hertz:5 yours:5":                                  {Workloads: []string{"sleep"}, Peers: []string{"hertz"}, Command: "x"},
		"sleep fastserve:5 old:5 fiber fastserve:5":              {Workloads: []string{"sleep", "fiber"}, Peers: []string{"fastserve"}, Old: "x"},
		`no workload "slep"`:                                     {Workloads: []string{"slep"}},
		`no peer "apache"`:                                       {Peers: []string{"apache"}},
		"none of these peers":                                    {Workloads: []string{"sleep"}, Peers: []string{"nginx"}},
	} {
		opts.Rounds = 5
		contests, err := suite{workloads: http1}.plan(opts)
		if err != nil {
			if !strings.HasPrefix(err.Error(), want) {
				t.Errorf("got %q, want %q", err, want)
			}
			continue
		}
		var got string
		for _, c := range contests {
			got += " " + c.name
			for _, e := range c.entrants {
				got += fmt.Sprintf(" %s:%d", e.Name, e.rounds)
			}
		}
		if got = strings.TrimSpace(got); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
