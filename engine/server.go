package engine

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/budget"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/stats"
)

// A Server serves a fasthttp.Server's handler. It is safe for concurrent use.
type Server struct {
	// Immutable after New.
	fixed
	base     *fasthttp.Server
	config   fasthttp.RequestConfig // base's, but for ReadTimeout, which also covers the head
	template *bridge.Template
	log      *slog.Logger
	alarm    *slog.Logger // also told of panics, if not nil
	shards   stats.Shards
	metrics  *metrics.Set
	loops    []*loop

	// Read by every request, and seldom written.
	settings atomic.Pointer[settings]
	pressure atomic.Int32 // listeners with a newcomer waiting and nothing to evict
	byFD     poller.Index[conn]
	drain    drain

	_      [64]byte // keeps what follows off their cache lines
	budget budget.Budget
	_      [64]byte
	places places
	quotas quotas

	sessions, streams, writers sync.Pool // of *session, *stream and *bufio.Writer

	mu        sync.Mutex
	listeners int           // under mu: calls of Serve in progress
	stopSweep chan struct{} // under mu: not nil while the loops run
}

// New returns a server for s's handler, hooks and settings. It serves in place of
// s, whose fields must not change from now on; only TLSConfig is read later, when
// a TLS listener starts. Shutting s down shuts the returned server down too.
//
// New fails on an invalid option, and if the release of fasthttp in the build has
// changed a private field that a server needs. The error names the field.
func New(s *fasthttp.Server, options ...Option) (*Server, error) {
	if err := bridge.Check(); err != nil {
		return nil, fmt.Errorf("engine: this release of fasthttp or Go is not supported: %w", err)
	}
	if s == nil || s.Handler == nil {
		return nil, errors.New("engine: New needs a fasthttp.Server with a Handler")
	}
	initial, err := defaults(s)
	if err != nil {
		return nil, err
	}
	set, err := initial.with(options)
	if err != nil {
		return nil, err
	}
	srv := &Server{fixed: set.fixed, base: s}
	srv.config = override(fasthttp.RequestConfig{MaxRequestBodySize: fasthttp.DefaultMaxRequestBodySize},
		fasthttp.RequestConfig{MaxRequestBodySize: s.MaxRequestBodySize, WriteTimeout: s.WriteTimeout})
	srv.settings.Store(set)
	srv.log, srv.alarm = newLoggers(set.logger, s.Logger)
	srv.template = bridge.NewTemplate(s, slog.NewLogLogger(srv.log.Handler(), slog.LevelWarn))
	srv.drain.init()
	srv.places.init(srv)
	srv.shards = make(stats.Shards, runtime.GOMAXPROCS(0))
	for i := range srv.shards {
		srv.loops = append(srv.loops, newLoop(srv, &srv.shards[i]))
	}
	srv.metrics = srv.shards.Expose(set.name, stats.Gauges{
		Open:            srv.places.taken.Load,
		Idle:            srv.idleConnections,
		RequestLimit:    func() int64 { return int64(srv.settings.Load().gate.Limit()) },
		ConnectionLimit: func() int64 { return int64(srv.settings.Load().maxConnections) },
		Buffered:        srv.budget.Used,
	})
	bridge.OnShutdown(s, func() {
		if err := srv.Shutdown(); err != nil {
			srv.log.Warn("shutdown cut work short", "server", srv.name, "error", err)
		}
	})
	return srv, nil
}

// Reconfigure applies options to a server, which may be running, on top of those
// it has. It closes no connection, though a lowered idle timeout soon may.
//
// The name, logger, readiness, cancellation and HTTP/2 options cannot change. On
// an error nothing does.
func (s *Server) Reconfigure(options ...Option) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	next, err := s.settings.Load().with(options)
	if err != nil {
		return err
	}
	if next.fixed != s.fixed {
		return errors.New("engine: the name, logger, readiness, cancellation and HTTP/2 options cannot change after New")
	}
	s.settings.Store(next)
	return nil
}

// Metrics returns the server's metrics. Write them out with WritePrometheus, or
// add them to the process's with metrics.RegisterSet.
func (s *Server) Metrics() *metrics.Set { return s.metrics }

// GetOpenConnectionsCount returns the number of open connections, hijacked ones
// included.
func (s *Server) GetOpenConnectionsCount() int32 { return int32(s.places.taken.Load()) }

// GetCurrentConcurrency returns the number of connections that count toward the
// fasthttp.Server's Concurrency: those that are open and not hijacked.
func (s *Server) GetCurrentConcurrency() uint32 { return uint32(s.quotas.served.Load()) }

// GetRejectedConnectionsCount returns the number of connections that have been
// turned away for exceeding the fasthttp.Server's Concurrency.
func (s *Server) GetRejectedConnectionsCount() uint32 { return s.quotas.rejected.Load() }

func (s *Server) idleConnections() (n int64) {
	for _, l := range s.loops {
		l.mu.Lock()
		n += int64(l.table.Len(idle) + l.table.Len(fresh))
		l.mu.Unlock()
	}
	return n
}

// start runs the loops, if they are not running. The caller holds s.mu.
func (s *Server) start() error {
	if s.stopSweep != nil {
		return nil
	}
	pollers := make([]*poller.Poller, len(s.loops))
	for i := range pollers {
		p, err := poller.Open()
		if err != nil && !errors.Is(err, errors.ErrUnsupported) {
			for _, opened := range pollers[:i] {
				opened.Close()
			}
			return fmt.Errorf("engine: starting an event loop: %w", err)
		}
		pollers[i] = p
	}
	for i, l := range s.loops {
		l.start(pollers[i])
	}
	s.stopSweep = make(chan struct{})
	go s.sweep(s.stopSweep)
	return nil
}

// stopIfUnused ends the loops once no listener or connection is left, so that a
// server whose listener was simply closed leaks nothing.
func (s *Server) stopIfUnused() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopSweep == nil || s.listeners > 0 || s.places.taken.Load() > 0 {
		return
	}
	close(s.stopSweep)
	s.stopSweep = nil
	for _, l := range s.loops {
		l.stop()
	}
}
