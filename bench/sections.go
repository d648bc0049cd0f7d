package main

import (
	"github.com/fastserve/fastserve/bench/internal/compare"
	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/scenario"
)

// sections lists everything that scripts/bench can run, in the order of docs/performance.md.
var sections = []harness.Section{
	compare.Pinned,
	compare.Unpinned,
	compare.Overhead,
	compare.TLS,
	compare.Proxy,
	scenario.Idle,
	scenario.Transfer,
	scenario.Losses,
	scenario.ScaleOut,
	scenario.Reuse,
	scenario.Ceiling,
}
