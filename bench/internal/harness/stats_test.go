package harness

import (
	"testing"
	"time"
)

func TestSummariseGivesTheMedianAndTheRange(t *testing.T) {
	for want, values := range map[string][]float64{"0": nil, "7": {7}, "3 (1–90)": {90, 1, 3}, "4 (1–90)": {5, 90, 1, 3}} {
		if got := Summarise(values).Format(Count); got != want {
			t.Errorf("%v: got %q, want %q", values, got, want)
		}
	}
}

func TestPercentileIsTheNearestRank(t *testing.T) {
	var latencies []time.Duration
	for i := range 200 {
		latencies = append(latencies, time.Duration(200-i))
	}
	for p, want := range map[float64]time.Duration{0: 1, 50: 100, 99: 198, 100: 200} {
		if got := Percentile(latencies, p); got != want {
			t.Errorf("p%v = %d, want %d", p, got, want)
		}
	}
}

func TestCountGroupsThousands(t *testing.T) {
	for v, want := range map[float64]string{-0.2: "0", 999: "999", 999.6: "1,000", -1234567: "-1,234,567"} {
		if got := Count(v); got != want {
			t.Errorf("%v: got %q, want %q", v, got, want)
		}
	}
}
