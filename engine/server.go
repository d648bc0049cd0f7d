package engine

import (
	"errors"
	"fmt"
	"net"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/budget"
	"github.com/fastserve/fastserve/internal/drain"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/internal/serve1"
	"github.com/fastserve/fastserve/internal/serve2"
	"github.com/fastserve/fastserve/internal/stats"
)

// A Server serves a fasthttp.Server's handler. It is safe for concurrent use.
type Server struct {
	// Immutable after New.
	fixed   fixed
	reactor *reactor.Reactor
	host    *exchange.Host
	http1   serve1.Driver
	http2   serve2.Driver
	shards  stats.Shards
	metrics *metrics.Set

	configuring sync.Mutex
	settings    atomic.Pointer[settings]
	shutdown    shutdown
	shedding    shedding
}

// New returns a server for s's handler, hooks and settings. It serves in place of
// s, whose fields must not change from now on; only TLSConfig is read later, when
// a TLS listener starts. Shutting s down shuts the returned server down too.
//
// New fails on an invalid option, and if the release of fasthttp in the build has
// changed a private field that a server needs. The error names the field.
func New(s *fasthttp.Server, options ...Option) (*Server, error) {
	srv, err := newServer(s, options)
	if err == nil {
		bridge.OnShutdown(s, srv.drain)
	}
	return srv, err
}

// drain is Shutdown for a caller that has no one to tell the outcome.
func (s *Server) drain() {
	if err := s.Shutdown(); err != nil {
		s.host.Log.Warn("shutdown cut work short", "error", err)
	}
}

// newServer returns a server that s.Shutdown does not reach.
func newServer(s *fasthttp.Server, options []Option) (*Server, error) {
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
	srv := &Server{fixed: set.fixed, shards: make(stats.Shards, runtime.GOMAXPROCS(0))}
	srv.shutdown.done = make(chan struct{})
	srv.host = exchange.NewHost(s, newLog(set.fixed, s, &srv.shards[0]), drain.New(), set.cancelOnDisconnect)
	srv.http1.Host, srv.http2.Host = srv.host, srv.host
	if set.h2c {
		srv.http1.Preface = srv.http2.Start
	}
	srv.reactor = srv.newReactor()
	srv.apply(set)
	srv.metrics = srv.shards.Expose(set.name, stats.Gauges{
		Open:            srv.reactor.Open,
		Idle:            srv.reactor.Idle,
		RequestLimit:    func() int64 { return int64(srv.settings.Load().Gate.Limit()) },
		ConnectionLimit: func() int64 { return int64(srv.settings.Load().maxConnections) },
		Buffered:        srv.host.Budget.Used,
		LimitedRoutes:   srv.limitedRoutes,
	})
	warnOfRelease(srv.host.Log)
	return srv, nil
}

func (s *Server) newReactor() *reactor.Reactor {
	base := s.host.Base
	config := reactor.Config{
		Shards: s.shards, Log: s.host.Log, Drain: s.host.Drain,
		Serve: s.run, NotTLS: s.notTLS, Monitor: s.logShedding,
		GivesUp: s.host.Budget.GivesUp, StallCheck: budget.Check,

		CancelOnDisconnect: s.fixed.cancelOnDisconnect,
		KeepAlive:          base.TCPKeepalive,
		KeepAliveIdle:      base.TCPKeepalivePeriod,
		RunnerLife:         base.MaxIdleWorkerDuration,
		Quotas:             reactor.Quotas{Served: base.Concurrency, PerIP: base.MaxConnsPerIP, Pause: base.SleepWhenConcurrencyLimitsExceeded},
	}
	if base.ConnState != nil {
		config.Observe = func(c net.Conn, phase reactor.Phase) { base.ConnState(c, connStates[phase]) }
	}
	return reactor.New(config)
}

var connStates = [...]fasthttp.ConnState{
	reactor.PhaseNew: fasthttp.StateNew, reactor.PhaseActive: fasthttp.StateActive, reactor.PhaseIdle: fasthttp.StateIdle,
	reactor.PhaseHijacked: fasthttp.StateHijacked, reactor.PhaseClosed: fasthttp.StateClosed,
}

// Reconfigure applies options to a server, which may be running, on top of those
// it has. It closes no connection, though a lowered idle timeout soon may.
//
// The name, logger, readiness, cancellation and HTTP/2 options cannot change. On
// an error nothing does.
func (s *Server) Reconfigure(options ...Option) error {
	s.configuring.Lock()
	defer s.configuring.Unlock()
	next, err := s.settings.Load().with(options)
	if err != nil {
		return err
	}
	if next.fixed != s.fixed {
		return errors.New("engine: the name, logger, readiness, cancellation and HTTP/2 options cannot change after New")
	}
	s.apply(next)
	return nil
}

// Metrics returns the server's metrics. Write them out with WritePrometheus, or
// add them to the process's with metrics.RegisterSet.
func (s *Server) Metrics() *metrics.Set { return s.metrics }

// GetOpenConnectionsCount returns the number of open connections, hijacked ones
// included.
func (s *Server) GetOpenConnectionsCount() int32 { return int32(s.reactor.Open()) }

// GetCurrentConcurrency returns the number of connections that count toward the
// fasthttp.Server's Concurrency: those that are open and not hijacked.
func (s *Server) GetCurrentConcurrency() uint32 { return uint32(s.reactor.Served()) }

// GetRejectedConnectionsCount returns the number of connections that have been
// turned away for exceeding the fasthttp.Server's Concurrency.
func (s *Server) GetRejectedConnectionsCount() uint32 { return s.reactor.Rejected() }
