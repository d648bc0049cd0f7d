//go:build linux

package faults

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
)

// patience bounds every wait for something that is due at once.
const patience = 30 * time.Second

const (
	kib = 1 << 10
	mib = 1 << 20
)

// TestMain fails the run if the tests leave a goroutine or a descriptor behind.
func TestMain(m *testing.M) {
	if spec := os.Getenv(childVariable); spec != "" {
		serveAsChild(spec)
		return
	}
	// Most of these tests spend their time waiting, whatever the number of processors.
	_ = flag.Set("test.parallel", "12")
	<-time.After(time.Nanosecond) // starts the runtime's poller, which has descriptors
	before := descriptors()
	code := m.Run()
	if code == 0 {
		var leaked error
		if !holds(func() bool {
			leaked = goleak.Find(goleak.IgnoreAnyFunction("github.com/valyala/fasthttp.updateServerDate.func1"))
			return leaked == nil && descriptors() <= before
		}) {
			fmt.Fprintf(os.Stderr, "descriptors: %d before, %d after; goroutines: %v\n", before, descriptors(), leaked)
			code = 1
		}
	}
	os.Exit(code)
}

// descriptors counts the kinds that a server opens: sockets, epolls and eventfds.
func descriptors() (n int) {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, e := range entries {
		target, _ := os.Readlink("/proc/self/fd/" + e.Name())
		if strings.HasPrefix(target, "socket:") || strings.Contains(target, "[event") {
			n++
		}
	}
	return n
}

// liveHeap returns the bytes that are reachable, pools aside. It sees the whole
// process, so a test that uses it must not be parallel.
func liveHeap() int {
	runtime.GC()
	runtime.GC() // a sync.Pool outlasts one collection
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc)
}

// holds reports whether the condition comes true in time.
func holds(condition func() bool) bool {
	began := time.Now()
	for !condition() {
		if time.Since(began) > patience {
			return false
		}
		time.Sleep(time.Millisecond + time.Since(began)/10)
	}
	return true
}

func await(t testing.TB, what string, condition func() bool) {
	t.Helper()
	if !holds(condition) {
		t.Fatalf("gave up waiting until %s", what)
	}
}

func next[T any](t testing.TB, what string, ch <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-ch:
	case <-time.After(patience):
		t.Fatalf("gave up waiting for %s", what)
	}
	return v
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// background returns a channel that closes when f has returned.
func background(f func()) <-chan struct{} {
	done := make(chan struct{})
	go func() { defer close(done); f() }()
	return done
}

// async returns the channel on which f's result will come.
func async(f func() error) <-chan error {
	result := make(chan error, 1)
	go func() { result <- f() }()
	return result
}
