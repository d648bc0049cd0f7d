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
	e := &entrant{Peer: p}
	for _, n := range requests {
		e.runs = append(e.runs, run{Result: load.Result{Requests: n, Elapsed: time.Second, P99: p99}, cpu: time.Second})
	}
	return e
}

func TestTargetsAreJudgedOnRoundsPairedInTime(t *testing.T) {
	c := contest{
		workload{peers: pair, targets: []target{{"fasthttp", perCPU, 1.5}, {"fasthttp", perCPU, 1.6}, {"fasthttp", p99, 1}, {"nginx", perCPU, 1}}},
		[]*entrant{served(peer.Fastserve, 4*time.Second, 150, 300, 110), served(peer.Fasthttp, 2*time.Second, 100, 150, 110)},
	}
	verdicts := func() (s string) {
		for _, v := range c.verdicts() {
			s += fmt.Sprintf("%s %v; ", v.Measured, v.Met)
		}
		return s
	}
	if got, want := verdicts(), "1.50x (1.00x–2.00x) true; 1.50x (1.00x–2.00x) false; 2.00x false; "; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	c.entrants[0].runs[1].Errors = 1
	if got, want := verdicts(), "1.50x (1.00x–2.00x), 1 failed false; "; !strings.HasPrefix(got, want) {
		t.Errorf("with a failed request: got %q, want it to begin with %q", got, want)
	}
}

func TestEachBaselineGetsAColumnOfRatios(t *testing.T) {
	c := contest{manyClients, []*entrant{served(peer.Fastserve, 0, 600), served(peer.Nginx, 0, 200), served(peer.H2O, 0, 400)}}
	table := report([]contest{c}).Tables[0]
	if got, want := fmt.Sprint(table.Header[3:5], table.Rows[0][3:5]), "[To nginx To h2o] [3.00x 1.50x]"; got != want {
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
			got += c.name
			for _, e := range c.entrants {
				got += fmt.Sprintf(" %s:%d", e.Name, e.rounds)
			}
		}
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
