package stats

import (
	"strings"
	"testing"
	"time"
)

func seven() int64 { return 7 }

var sevens = Gauges{seven, seven, seven, seven, seven, func() []Route { return []Route{{"GET /users/*", 7, 7}} }}

func exposed(shards Shards, server string) string { return page(shards.Expose(server, sevens)) }

func TestShardsAreSummedIntoCumulativeBuckets(t *testing.T) {
	shards := make(Shards, 2)
	for i := range shards {
		tally := Tally{Shard: &shards[i]}
		for _, d := range []time.Duration{500, 500, time.Millisecond, time.Millisecond + 1000, time.Hour} {
			tally.Handler(d)
		}
		for _, status := range []int{200, 204, 503, 200, 999} {
			tally.Reply(status)
		}
		tally.Flush()
		shards[i].Closed[Evicted].Add(1)
		shards[i].ProtocolError(431)
	}
	got := exposed(shards, "s")
	for _, want := range []string{
		`http_open_connections{server_name="s"} 7`,
		`http_responses_total{server_name="s",class="2xx"} 6`,
		`http_responses_total{server_name="s",class="5xx"} 4`,
		`http_connections_closed_total{server_name="s",reason="evicted"} 2`,
		`http_protocol_errors_total{server_name="s",code="431"} 2`,
		`http_handler_duration_seconds_bucket{server_name="s",le="0.0001"} 4`,
		`http_handler_duration_seconds_bucket{server_name="s",le="0.001"} 6`,
		`http_handler_duration_seconds_bucket{server_name="s",le="60"} 8`,
		`http_handler_duration_seconds_bucket{server_name="s",le="+Inf"} 10`,
		`http_handler_duration_seconds_sum{server_name="s"} 7200.004004`,
		`http_handler_duration_seconds_count{server_name="s"} 10`,
	} {
		if !strings.Contains(got, want+"\n") {
			t.Errorf("no %s in:\n%s", want, got)
		}
	}
}

func TestAServerNameStaysText(t *testing.T) {
	for name, want := range map[string]string{
		"a\"} 1\nb": `a\"} 1\nb`, `back\`: `back\\`, "\xff{,=}": "\uFFFD{,=}",
	} {
		for line := range strings.Lines(exposed(make(Shards, 1), name)) {
			if !strings.Contains(line, `{server_name="`+want+`"`) {
				t.Fatalf("%q gave the line %q", name, line)
			}
		}
	}
}
