package admin

import (
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"
)

func serve(t *testing.T, sets ...*metrics.Set) (get func(path string) (int, string)) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	status := Status{Version: "v1", Servers: map[string]Server{"a": {Routes: []Route{{"GET /users/*", 8, 7}}}}}
	srv := &fasthttp.Server{Handler: Handler(sets, func() Status { return status })}
	go func() { _ = srv.Serve(ln) }()
	t.Cleanup(func() { _ = srv.Shutdown() })
	return func(path string) (int, string) {
		resp, err := http.Get("http://" + ln.Addr().String() + path)
		if err != nil {
			t.Fatal(err)
		}
		defer resp.Body.Close()
		body, _ := io.ReadAll(resp.Body)
		return resp.StatusCode, string(body)
	}
}

func TestEveryRouteAnswers(t *testing.T) {
	get := serve(t)
	for _, tc := range []struct {
		path   string
		status int
		text   string
	}{
		{"/", 200, "<script>" + statusJS + "</script>"},
		{"/", 200, "<style>" + statusCSS + "</style>"},
		{"/metrics", 200, "\ngo_goroutines "},
		{"/status.json", 200, `"limited_routes":[{"name":"GET /users/*","limit":8,"in_flight":7}]`},
		{"/debug/pprof/", 200, "heap"},
		{"/debug/pprof/goroutine?debug=1", 200, "goroutine profile"},
		{"/missing", 404, "/metrics"},
	} {
		if status, body := get(tc.path); status != tc.status || !strings.Contains(body, tc.text) {
			t.Errorf("%s: got %d %.80q, want %d with %.80q", tc.path, status, body, tc.status, tc.text)
		}
	}
}

func TestSeveralServersShareEachMetricFamily(t *testing.T) {
	var sets []*metrics.Set
	for _, label := range []string{`{s="a"}`, `{s="b"}`} {
		set := metrics.NewSet()
		set.NewCounter("hits_total" + label).Inc()
		set.NewPrometheusHistogramExt("wait"+label, []float64{1}).Update(2)
		sets = append(sets, set)
	}
	const want = `# HELP hits_total
# TYPE hits_total counter
hits_total{s="a"} 1
hits_total{s="b"} 1
# HELP wait
# TYPE wait histogram
wait_bucket{s="a",le="1"} 0
wait_bucket{s="a",le="+Inf"} 1
wait_sum{s="a"} 2
wait_count{s="a"} 1
wait_bucket{s="b",le="1"} 0
wait_bucket{s="b",le="+Inf"} 1
wait_sum{s="b"} 2
wait_count{s="b"} 1
`
	if _, got := serve(t, sets...)("/metrics"); !strings.HasPrefix(got, want) {
		t.Errorf("got:\n%.600s", got)
	}
}
