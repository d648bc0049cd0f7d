package budget

import "testing"

func TestRequestsFitUpToTheLimitAndNoFurther(t *testing.T) {
	var b Budget
	for _, step := range []struct {
		held, want int64
		ok         bool
		used       int64
	}{
		{0, 500, true, 500}, // alone, so its own limits apply
		{0, 1, false, 500},
		{500, 60, true, 60},
		{0, 40, true, 100},
		{40, 41, false, 100},
		{40, 0, true, 60},
		{60, 0, true, 0},
	} {
		if ok := b.Resize(step.held, step.want, 100); ok != step.ok || b.Used() != step.used {
			t.Fatalf("%+v: got %v with %d used", step, ok, b.Used())
		}
	}
}

func TestASharedBodyCountsOnceAndOneBodyCannotOverdraw(t *testing.T) {
	var b Budget
	cached := make([]byte, 1000)
	releases := []func(){b.Hold(cached, 100), b.Hold(cached, 100), b.Hold(make([]byte, 50), 100)}
	if b.Used() != 100 || b.Overdrawn(100) {
		t.Errorf("%d used", b.Used())
	}
	releases = append(releases, b.Hold(make([]byte, 1), 100))
	if !b.Overdrawn(100) || b.Overdrawn(0) {
		t.Error("not overdrawn just past the limit, or overdrawn without one")
	}
	for _, release := range releases {
		release()
	}
	if b.Used() != 0 || len(b.bodies) != 0 {
		t.Errorf("%d used by %d bodies after every release", b.Used(), len(b.bodies))
	}
}
