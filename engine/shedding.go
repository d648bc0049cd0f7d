package engine

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/fastserve/fastserve/internal/stats"
)

const (
	sheddingCheck = time.Second

	// calmChecks without a refusal end an episode, so one that comes and goes is logged once.
	calmChecks = 5
)

// shedding is what the log has been told of overload replies.
type shedding struct {
	mu     sync.Mutex     // held by logShedding, of which a restart can make two
	logged stats.Refusals // the counts as the last episode ended
}

// logShedding writes one line when the server starts to refuse requests, and one when
// it has stopped. It reads the counters, so a request does nothing for it.
func (s *Server) logShedding(stop <-chan struct{}) {
	s.shedding.mu.Lock()
	defer s.shedding.mu.Unlock()
	ticker := time.NewTicker(sheddingCheck)
	defer ticker.Stop()

	var began, latest time.Time // when the episode's first and last refusals were seen
	for seen, calm := s.shedding.logged, 0; ; {
		select {
		case <-stop:
			return
		case <-ticker.C:
		}
		switch counts := s.shards.Refused(); {
		case counts != seen:
			if seen, calm, latest = counts, 0, time.Now(); began.IsZero() {
				began = latest
				s.logRefusals("shedding load", counts)
			}
		case began.IsZero():
		default:
			if calm++; calm == calmChecks {
				s.logRefusals("stopped shedding load", counts, slog.Duration("lasted", (latest.Sub(began)+sheddingCheck).Round(sheddingCheck)))
				began, s.shedding.logged = time.Time{}, counts
			}
		}
	}
}

// logRefusals logs how many requests the episode has refused for each reason. Both of its
// lines are warnings, so that a log which has the start also has the end.
func (s *Server) logRefusals(message string, counts stats.Refusals, more ...slog.Attr) {
	defer func() { _ = recover() }() // the logger is user code
	var refused []slog.Attr
	for why, count := range counts {
		refused = append(refused, slog.Uint64(stats.Refusal(why).String(), count-s.shedding.logged[why]))
	}
	s.host.Log.LogAttrs(context.Background(), slog.LevelWarn, message, append(more, slog.GroupAttrs("refused", refused...))...)
}

func (s *Server) limitedRoutes() (routes []stats.Route) {
	for _, r := range s.settings.Load().Gate.LimitedRoutes() {
		routes = append(routes, stats.Route(r))
	}
	return routes
}
