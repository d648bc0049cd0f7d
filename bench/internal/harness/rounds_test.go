package harness

import (
	"context"
	"errors"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/fastserve/fastserve/bench/internal/proc"
)

func TestARatioClaimsADifferenceOnlyIfEveryRoundShowsIt(t *testing.T) {
	base := Figures{0: 100, 1: 200, 2: 400}
	for want, f := range map[string]Figures{
		"1.20x (1.10x–1.50x)":                      {0: 110, 1: 240, 2: 600},
		"0.50x (0.25x–0.90x)":                      {0: 90, 1: 100, 2: 100},
		"0.74x (0.05x–9.77x), no clear difference": {0: 5, 1: 148, 2: 3908},
		"1.10x (1.00x–1.20x), no clear difference": {0: 100.2, 1: 220, 2: 480},
		"2.00x":                 {0: 200, 2: 800}, // a lost round shifts no other
		"3.00x, one round only": {1: 600, 3: 1},
		NoResult:                {3: 1},
	} {
		if got := f.Over(base); got != want {
			t.Errorf("%v: got %q, want %q", f, got, want)
		}
	}
}

func TestARunThatFailsOrHangsCostsOnlyItself(t *testing.T) {
	env := &Env{progress: io.Discard}
	got := []bool{
		env.Try(t.Context(), "a", time.Minute, func(context.Context) error { return errors.New("broken\noutput") }),
		env.Try(t.Context(), "b", 50*time.Millisecond, func(ctx context.Context) error {
			if _, err := proc.Run(ctx, proc.Spec{Args: []string{"sleep", "60"}}); err != nil {
				return errors.New("killed")
			}
			return nil
		}),
		env.Try(t.Context(), "c", time.Minute, func(ctx context.Context) error { return ctx.Err() }),
	}
	if want := []bool{false, false, true}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	if got, want := env.TakeFailures(), []string{"a: broken", "b: not finished after 50ms: killed"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if left := env.TakeFailures(); len(left) > 0 {
		t.Errorf("the next section would report %q", left)
	}
}
