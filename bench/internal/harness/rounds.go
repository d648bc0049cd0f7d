package harness

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// Try makes one run and reports whether it succeeded. The run's context ends after limit, which kills the
// processes that it started. A failure is kept for TakeFailures, and the section goes on without that run.
func (e *Env) Try(ctx context.Context, label string, limit time.Duration, run func(context.Context) error) bool {
	if ctx.Err() != nil {
		return false
	}
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err := run(limited)
	if err == nil || ctx.Err() != nil {
		return err == nil
	}
	if limited.Err() != nil {
		err = fmt.Errorf("not finished after %s: %w", limit, err)
	}
	e.Progress("%s failed: %v", label, err)
	reason, _, _ := strings.Cut(err.Error(), "\n") // the rest is a process's output
	e.failures = append(e.failures, label+": "+reason)
	return false
}

// TakeFailures returns a line for each run that has failed since the last call.
func (e *Env) TakeFailures() []string {
	failures := e.failures
	e.failures = nil
	return failures
}

// NoResult stands in a table for a figure that no run gave.
const NoResult = "no result"

// Figures holds one server's figure for each round. A round that failed has none.
type Figures map[int]float64

// FiguresOf takes one figure from the run of each round.
func FiguresOf[Run any](runs map[int]Run, figure func(Run) float64) Figures {
	f := Figures{}
	for round, r := range runs {
		f[round] = figure(r)
	}
	return f
}

// Spread returns the figures' median and range.
func (f Figures) Spread() Spread { return Summarise(slices.Collect(maps.Values(f))) }

// Format formats the figures' median and range.
func (f Figures) Format(format func(float64) string) string {
	if len(f) == 0 {
		return NoResult
	}
	return f.Spread().Format(format)
}

// FormatMedian formats the median alone.
func (f Figures) FormatMedian(format func(float64) string) string {
	if len(f) == 0 {
		return NoResult
	}
	return format(f.Spread().Median)
}

// Over describes the ratio of f to base. It divides figures of the same round, which were
// close in time, so that slow drift in the machine's speed cancels out.
func (f Figures) Over(base Figures) string {
	ratios := Figures{}
	for round, v := range f {
		if base[round] > 0 {
			ratios[round] = v / base[round]
		}
	}
	text := ratios.Format(Ratio)
	switch s := ratios.Spread(); {
	case len(ratios) == 1:
		return text + ", one round only"
	case s.Low < 1.005 && s.High >= 0.995: // the range includes 1, as it is printed
		return text + ", no clear difference"
	}
	return text
}
