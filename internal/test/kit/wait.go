package kit

import (
	"fmt"
	"testing"
	"time"
)

// Patience bounds every wait for something that is due at once. Only a test that
// fails reaches it.
const Patience = 30 * time.Second

// Check ends the test if there is an error.
func Check(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// Equal ends the test unless got is want.
func Equal[T comparable](tb testing.TB, got, want T) {
	tb.Helper()
	if got != want {
		tb.Fatalf("got %.300s, want %.300s", fmt.Sprint(got), fmt.Sprint(want))
	}
}

// Holds reports whether the condition comes true in time.
func Holds(condition func() bool) bool {
	for began := time.Now(); !condition(); time.Sleep(time.Millisecond + time.Since(began)/8) {
		if time.Since(began) > Patience {
			return false
		}
	}
	return true
}

// Eventually ends the test unless the condition comes true in time.
func Eventually(tb testing.TB, what string, condition func() bool) {
	tb.Helper()
	if !Holds(condition) {
		tb.Fatalf("gave up waiting: %s", what)
	}
}

// Receive ends the test unless the channel delivers, or closes, in time.
func Receive[T any](tb testing.TB, ch <-chan T) (v T) {
	tb.Helper()
	select {
	case v = <-ch:
	case <-time.After(Patience):
		tb.Fatal("gave up waiting on a channel")
	}
	return v
}

// Background returns a channel that closes when f has returned.
func Background(f func()) <-chan struct{} {
	done := make(chan struct{})
	go func() { defer close(done); f() }()
	return done
}

// Async returns a channel that delivers f's result, and then closes.
func Async[T any](f func() T) <-chan T {
	result := make(chan T, 1)
	go func() { defer close(result); result <- f() }()
	return result
}
