package budget

import "testing"

const mib = 1 << 20

func limited(limit int64) *Budget {
	b := new(Budget)
	b.SetLimit(limit)
	return b
}

func TestRequestsFitUpToTheLimitAndNoFurther(t *testing.T) {
	b := limited(100 * mib)
	var claims [2]Claim
	for _, step := range []struct {
		claim int
		want  int64
		ok    bool
		used  int64
	}{
		{0, 500, true, 500}, // alone, so its own limits apply
		{1, 1, false, 500},
		{0, 60, true, 60},
		{1, 40, true, 100},
		{1, 41, false, 100},
		{1, 0, true, 60},
		{0, 0, true, 0},
	} {
		if ok := b.Resize(&claims[step.claim], step.want*mib); ok != step.ok || b.Used() != step.used*mib {
			t.Fatalf("%+v: got %v with %d used", step, ok, b.Used())
		}
	}
}

func TestSmallClaimsKeepAQuarterWhateverLargeOnesHold(t *testing.T) {
	b := limited(4 * mib)
	b.Force(new(Claim), 5*mib)
	for i := range 5 {
		if ok := b.Resize(new(Claim), smallClaim); ok != (i < 4) {
			t.Errorf("small claim %d: got %v", i, ok)
		}
	}
}

func TestASharedBodyCountsOnceAndOneBodyCannotFillTheBudget(t *testing.T) {
	b := limited(4 * mib)
	cached, other := make([]byte, 10*mib), make([]byte, 1, 2*mib)
	var claims [3]Claim
	b.Hold(&claims[0], cached, false)
	b.Hold(&claims[1], cached[mib:2*mib], false)
	if b.Used() != 2*mib || !b.Admits(other) {
		t.Errorf("%d used by one body, or another is not admitted", b.Used())
	}
	b.Hold(&claims[2], other, false)
	if b.Used() != 4*mib || b.Admits(make([]byte, mib)) || !b.Admits(cached) || !b.Admits(make([]byte, 1000)) {
		t.Errorf("with %d used, only a body that is held already or is small should be admitted", b.Used())
	}
	for i := range claims {
		b.Release(&claims[i])
	}
	if b.Used() != 0 || b.small.Load() != 0 || b.claims.Load() != 0 || len(b.bodies) != 0 {
		t.Errorf("%d used by %d claims and %d bodies after every release", b.Used(), b.claims.Load(), len(b.bodies))
	}
}

func TestAStalledHolderGivesUpOnlyWhenOthersNeedTheRoom(t *testing.T) {
	b := limited(4 * mib)
	var stalled, other Claim
	if b.Force(&stalled, 7*mib/2); b.GivesUp(Patience) {
		t.Error("it gave up with the budget to itself")
	}
	if b.Force(&other, 1); !b.GivesUp(Patience) || b.GivesUp(Patience-1) {
		t.Error("beside another holder it should give up after exactly its patience")
	}
	b.Release(&other)
	if b.Resize(&other, mib) || !b.GivesUp(Patience) {
		t.Error("it should give up once a newcomer has been refused")
	}
}

func TestOnlyFirmBodiesExhaustTheBudget(t *testing.T) {
	b := limited(4 * mib)
	var claims [4]Claim
	for i, firm := range []bool{false, false, true, true} {
		if b.Exhausted() {
			t.Fatalf("exhausted by %d bodies", i)
		}
		b.Hold(&claims[i], make([]byte, 2*mib), firm)
	}
	if !b.Exhausted() {
		t.Error("two firm bodies should exhaust a full budget")
	}
	if b.Release(&claims[3]); b.Exhausted() {
		t.Error("one should not")
	}
}

func TestLoansComeFromTheFirstHalf(t *testing.T) {
	b := limited(4 * mib)
	if !b.Borrow(2*mib) || b.Borrow(1) || b.GivesUp(Patience) {
		t.Error("half should be lent, and a loan that is denied should press no one")
	}
	if b.Repay(mib); !b.Borrow(mib) || !b.Resize(new(Claim), mib) || !b.Resize(new(Claim), 3*mib) {
		t.Error("what is repaid should be lent again, and loans should get no claim refused")
	}
}
