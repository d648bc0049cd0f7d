package lifecycle

import (
	"math"
	"strings"
	"testing"
	"time"
)

func TestAConnectionRetiresExactlyAtItsLimit(t *testing.T) {
	both := Policy{MaxAge: time.Second, MaxRequestCount: 5}
	for _, c := range []struct {
		policy   Policy
		age      time.Duration
		requests uint64
		want     Advice
	}{
		{both, time.Second - 1, 4, Keep},
		{both, time.Second, 4, RetireForAge},
		{both, 0, 5, RetireForCount},
		{both, 0, 6, RetireForCount}, // the limit was lowered under it
		{both, time.Second, 5, RetireForCount},
		{Policy{MaxRequestCount: 1}, 0, 1, RetireForCount},
		{Policy{}, math.MaxInt64, math.MaxUint64, Keep},
		{Policy{MaxAge: math.MaxInt64, Jitter: 1}, time.Hour, 1, Keep},
	} {
		if got := c.policy.Advise(c.age, c.requests, math.MaxUint16); got != c.want {
			t.Errorf("%+v at age %v, request %d: %v, want %v", c.policy, c.age, c.requests, got, c.want)
		}
	}
}

func TestTheDefaultSpreadsRetirementEvenlyOverTheLastTenth(t *testing.T) {
	const seeds = math.MaxUint16 + 1
	for age, want := range map[time.Duration]float64{
		54 * time.Second: 0, 55500 * time.Millisecond: 0.25, 57 * time.Second: 0.5, time.Minute: 1,
	} {
		retired := 0
		for seed := range seeds {
			if DefaultPolicy().Advise(age, 1, uint16(seed)) == RetireForAge {
				retired++
			}
		}
		if math.Abs(float64(retired)-want*seeds) > 1 {
			t.Errorf("at %v, %d of %d connections retire; want a share of %v", age, retired, seeds, want)
		}
	}
}

func TestValidateNamesTheBadField(t *testing.T) {
	for _, p := range []Policy{{}, DefaultPolicy(), {Jitter: 1}} {
		if err := p.Validate(); err != nil {
			t.Errorf("%+v: %v", p, err)
		}
	}
	for p, field := range map[Policy]string{
		{MaxAge: -1}: "MaxAge is", {MaxRequestCount: -1}: "MaxRequestCount",
		{Jitter: -0.1}: "Jitter", {Jitter: 1.1}: "Jitter", {Jitter: math.NaN()}: "Jitter",
	} {
		if err := p.Validate(); err == nil || !strings.Contains(err.Error(), field) {
			t.Errorf("%+v: %v, want an error naming %s", p, err, field)
		}
	}
}

func BenchmarkAdvise(b *testing.B) {
	p, age := DefaultPolicy(), time.Duration(0)
	for b.Loop() {
		age++
		p.Advise(age, 1, uint16(age))
	}
}
