package harness

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"
)

// Spread is the median of some measurements, with the least and the greatest.
type Spread struct{ Median, Low, High float64 }

// Summarise returns the spread of values, which is zero if there are none.
func Summarise(values []float64) Spread {
	n := len(values)
	if n == 0 {
		return Spread{}
	}
	s := slices.Sorted(slices.Values(values))
	return Spread{Median: (s[(n-1)/2] + s[n/2]) / 2, Low: s[0], High: s[n-1]}
}

// Format returns "median (low–high)", or the median alone if they read the same.
func (s Spread) Format(f func(float64) string) string {
	if f(s.Low) == f(s.High) {
		return f(s.Median)
	}
	return fmt.Sprintf("%s (%s–%s)", f(s.Median), f(s.Low), f(s.High))
}

// Percentile returns the nearest-rank percentile (0 to 100) of latencies, which it sorts, or 0 if there are none.
func Percentile(latencies []time.Duration, p float64) time.Duration {
	if len(latencies) == 0 {
		return 0
	}
	slices.Sort(latencies)
	return latencies[max(1, int(math.Ceil(p*float64(len(latencies))/100)))-1]
}

// Count formats v as a whole number with thousands separators.
func Count(v float64) string {
	s := strconv.FormatFloat(math.Abs(v), 'f', 0, 64)
	for i := len(s) - 3; i > 0; i -= 3 {
		s = s[:i] + "," + s[i:]
	}
	if math.Round(v) < 0 {
		return "-" + s
	}
	return s
}

// Ratio formats v as a multiple.
func Ratio(v float64) string { return fmt.Sprintf("%.2fx", v) }

// MiB formats a number of bytes.
func MiB(bytes float64) string { return fmt.Sprintf("%.1f MiB", bytes/(1<<20)) }

// Latency formats d to about three significant digits.
func Latency(d time.Duration) string {
	switch {
	case d < time.Millisecond:
		return fmt.Sprintf("%.0f µs", d.Seconds()*1e6)
	case d < 10*time.Millisecond:
		return fmt.Sprintf("%.2f ms", d.Seconds()*1e3)
	case d < time.Second:
		return fmt.Sprintf("%.1f ms", d.Seconds()*1e3)
	}
	return fmt.Sprintf("%.2f s", d.Seconds())
}
