package kit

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

// Main runs a package's tests, and fails them if they leave a goroutine or a
// descriptor behind.
func Main(m *testing.M) {
	// Most tests spend their time waiting, whatever the number of processors.
	_ = flag.Set("test.parallel", "12")
	<-time.After(time.Nanosecond) // starts the runtime's poller, which has descriptors
	before := descriptors()
	code := m.Run()
	var leaked error
	if code == 0 && !Holds(func() bool {
		leaked = goleak.Find(
			goleak.IgnoreAnyFunction("github.com/valyala/fasthttp.updateServerDate.func1"),
			goleak.IgnoreAnyFunction("github.com/valyala/fasthttp/stackless.funcWorker"),
			goleak.IgnoreAnyFunction("github.com/valyala/fasthttp.(*inMemoryCacheManager).handleCleanCache"))
		return leaked == nil && descriptors() <= before
	}) {
		fmt.Fprintf(os.Stderr, "descriptors: %d before, %d after; goroutines: %v\n", before, descriptors(), leaked)
		code = 1
	}
	os.Exit(code)
}

// descriptors counts the kinds that a server opens: sockets, epolls and eventfds. It
// finds them only on Linux.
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

// LiveMemory returns the bytes of the heap that are reachable, pools aside, and those of
// the stacks. It sees the whole process, so a test that uses it must not be parallel.
func LiveMemory() (heap, stacks int) {
	runtime.GC()
	runtime.GC() // a sync.Pool outlasts one collection
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int(m.HeapAlloc), int(m.StackInuse)
}
