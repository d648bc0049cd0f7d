//go:build linux

package faults

import (
	"os"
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

func liveHeap() int {
	heap, _ := kit.LiveMemory()
	return heap
}
