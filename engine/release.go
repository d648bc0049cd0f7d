package engine

import (
	"cmp"
	"log/slog"
	"sync"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/failure"
)

var releaseWarning sync.Once

// warnOfRelease says, once in a process, if its fasthttp is not one that the engine knows.
func warnOfRelease(log *failure.Log) {
	releaseWarning.Do(func() {
		if doubts := bridge.Doubts(); doubts != "" {
			cmp.Or(log.Alarm, log.Logger).Warn("fastserve is not tested with this fasthttp; upgrade fastserve, or use a tested release",
				"tested", bridge.TestedReleases, "found", doubts)
		}
	})
}

// mustFallBack reports, with a warning, whether the engine cannot run in this build.
// A program that asked for none of its protections is better served by fasthttp than not at all.
func mustFallBack() bool {
	err := bridge.Check()
	if err != nil {
		slog.Warn("fastserve cannot run with this release of fasthttp or Go, so fasthttp's own server is serving; upgrade fastserve, or use a tested release",
			"tested", bridge.TestedReleases, "error", err)
	}
	return err != nil
}
