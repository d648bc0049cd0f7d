package main

import (
	"github.com/fastserve/fastserve/bench/internal/compare"
	"github.com/fastserve/fastserve/bench/internal/harness"
)

// sections lists everything that scripts/bench can run, in the order of docs/performance.md.
var sections = []harness.Section{
	compare.Pinned,
	compare.Unpinned,
	compare.Overhead,
	compare.TLS,
	compare.Proxy,
}
