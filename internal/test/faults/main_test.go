//go:build linux

package faults

import (
	"os"
	"runtime"
	"testing"

	"github.com/fastserve/fastserve/internal/test/kit"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

func TestMain(m *testing.M) {
	if spec := os.Getenv(childVariable); spec != "" {
		serveAsChild(spec)
		return
	}
	kit.Main(m)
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
