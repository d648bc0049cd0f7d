package chart

import (
	"math"
	"strconv"
)

// axis maps values to pixels, between the first and last of its round ticks.
type axis struct {
	ticks    []float64
	log      bool
	from, to float64 // pixels
}

// newAxis returns an axis that covers lo to hi. A linear one starts at zero; a logarithmic one needs lo > 0.
func newAxis(lo, hi float64, log bool, from, to float64) axis {
	a := axis{log: log, from: from, to: to}
	if hi <= 0 {
		lo, hi = 1, 1
	}
	if log {
		first := math.Floor(math.Log10(lo))
		for e := first; e <= max(first+1, math.Ceil(math.Log10(hi))); e++ {
			a.ticks = append(a.ticks, math.Pow(10, e))
		}
		return a
	}
	step := roundStep(hi / 6)
	for i := 0.0; i <= math.Ceil(hi/step-1e-9); i++ {
		a.ticks = append(a.ticks, i*step)
	}
	return a
}

// roundStep returns the least of 1, 2 or 5 times a power of ten that is at least x.
func roundStep(x float64) float64 {
	unit := math.Pow(10, math.Floor(math.Log10(x)))
	for _, m := range []float64{1, 2, 5} {
		if m*unit >= x {
			return m * unit
		}
	}
	return 10 * unit
}

func (a axis) pixel(v float64) float64 {
	lo, hi := a.ticks[0], a.ticks[len(a.ticks)-1]
	if a.log {
		v, lo, hi = math.Log(v), math.Log(lo), math.Log(hi)
	}
	return a.from + (v-lo)/(hi-lo)*(a.to-a.from)
}

// short formats v to three significant digits, with k or M for large values.
func short(v float64) string {
	v, _ = strconv.ParseFloat(strconv.FormatFloat(v, 'g', 3, 64), 64)
	switch {
	case v >= 1e6:
		return strconv.FormatFloat(v/1e6, 'f', -1, 64) + "M"
	case v >= 1e3:
		return strconv.FormatFloat(v/1e3, 'f', -1, 64) + "k"
	}
	return strconv.FormatFloat(v, 'f', -1, 64)
}

func finite(v float64) bool { return !math.IsNaN(v) && !math.IsInf(v, 0) }
