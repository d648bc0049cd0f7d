package stats

import (
	"slices"
	"strings"
	"testing"

	"github.com/VictoriaMetrics/metrics"
)

func page(set *metrics.Set) string {
	var out strings.Builder
	set.WritePrometheus(&out)
	return out.String()
}

// eitherWay runs a test as the library is, and as if it had changed its private fields.
func eitherWay(t *testing.T, test func(*testing.T)) {
	if !canList {
		t.Fatal("the metrics library has changed:", setLockErr, setIndexErr, setIndexType)
	}
	t.Run("known library", test)
	canList = false
	defer func() { canList = true }()
	t.Run("changed library", test)
}

func TestGaugesCanBeFoundAndReadAndAreWrittenOnce(t *testing.T) {
	eitherWay(t, func(t *testing.T) {
		shards := make(Shards, 1)
		set := shards.Expose("s", sevens)
		shards[0].Running.Store(7)
		shards[0].HTTP2.Store(7)
		var want []string
		for _, name := range strings.Fields(`http2_open_connections http_buffered_bytes http_concurrent_requests
			http_connection_limit http_idle_connections http_open_connections http_request_limit`) {
			want = append(want, name+`{server_name="s"}`)
		}
		if got := set.ListMetricNames(); !slices.Equal(got, want) {
			t.Fatalf("the set lists %q", got)
		}
		for _, series := range want {
			if got := set.GetOrCreateGauge(series, nil).Get(); got != 7 {
				t.Errorf("%s reads %v", series, got)
			}
			if text := page(set); strings.Count(text, series) != 1 || !strings.Contains(text, series+" 7\n") {
				t.Errorf("%s is not there once:\n%s", series, text)
			}
		}
	})
}

func TestAProgramCanRemoveOrReplaceAGauge(t *testing.T) {
	eitherWay(t, func(t *testing.T) {
		const series = `http_open_connections{server_name="s"}`
		set := make(Shards, 1).Expose("s", sevens)
		if !set.UnregisterMetric(series) || strings.Contains(page(set), series) {
			t.Errorf("it is still there:\n%s", page(set))
		}
		set.NewCounter(series).Set(3)
		if text := page(set); strings.Count(text, series) != 1 || !strings.Contains(text, series+" 3\n") {
			t.Errorf("the program's own is not there alone:\n%s", text)
		}
		if set.UnregisterAllMetrics(); page(set) != "" {
			t.Errorf("an emptied set writes:\n%s", page(set))
		}
	})
}
