package engine

import (
	"log/slog"
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/failure"
	"github.com/fastserve/fastserve/internal/ratelog"
	"github.com/fastserve/fastserve/internal/stats"
)

// newLog picks the engine's logger. Frameworks give fasthttp a Logger that
// discards everything, so when that one is picked, panics go to a second.
func newLog(set fixed, base *fasthttp.Server, shard *stats.Shard) *failure.Log {
	named := func(l *slog.Logger) *slog.Logger { return ratelog.New(l).With("server", set.name) }
	log := &failure.Log{Routine: base.LogAllErrors, Stats: shard}
	switch {
	case set.logger != nil:
		log.Logger = named(set.logger)
	case base.Logger == nil:
		log.Logger = named(slog.Default())
	default:
		handler := slog.NewTextHandler(printer{base.Logger}, &slog.HandlerOptions{ReplaceAttr: withoutTime})
		log.Logger, log.Alarm = named(slog.New(handler)), named(slog.Default())
	}
	return log
}

// withoutTime leaves the time to a fasthttp.Logger, which adds its own.
func withoutTime(_ []string, a slog.Attr) slog.Attr {
	if a.Key == slog.TimeKey {
		return slog.Attr{}
	}
	return a
}

type printer struct{ fasthttp.Logger }

func (p printer) Write(line []byte) (int, error) {
	p.Printf("%s", strings.TrimSuffix(string(line), "\n"))
	return len(line), nil
}
