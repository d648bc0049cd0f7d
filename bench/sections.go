package main

import (
	"github.com/fastserve/fastserve/bench/internal/compare"
	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/scenario"
	"github.com/fastserve/fastserve/bench/overload"
)

// sections lists everything that scripts/bench can run.
var sections = []harness.Section{
	compare.Pinned,
	compare.Unpinned,
	compare.Overhead,
	compare.TLS,
	compare.HTTP2,
	scenario.HTTP2Idle,
	scenario.HTTP2Upload,
	compare.Static,
	compare.Proxy,
	scenario.ProxySlow,
	scenario.ProxyTransfer,
	scenario.Idle,
	scenario.Transfer,
	scenario.Losses,
	overload.Section,
	scenario.ScaleOut,
	scenario.Reuse,
	scenario.Ceiling,
}
