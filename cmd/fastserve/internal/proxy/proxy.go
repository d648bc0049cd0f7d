// Package proxy is a reverse proxy as a fasthttp handler. It speaks HTTP/1.1 over
// connections from package upstream, and to no one else. It does not know the
// engine, or how backends are chosen and dialled.
//
// fasthttp parses the backends' reply heads. Its request writer is not used:
// it re-encodes cookies, reorders fields, adds a Content-Type, and cannot tell a
// client that failed from a backend that did. The request's framing is written
// here, from the length that the server settled on, and never copied from
// the client's fields.
package proxy

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/upstream"
	"github.com/fastserve/fastserve/internal/ratelog"
)

// warmUpLimit keeps a backend that is down from holding readiness back for ever.
const warmUpLimit = 10 * time.Second

// Host is what a Proxy takes from the server that it runs in.
type Host struct {
	// Name is the server_name label of the metrics.
	Name string
	// Metrics receives the proxy's metrics, until Close.
	Metrics *metrics.Set
	// Logger receives backend failures. The proxy limits their rate itself.
	Logger *slog.Logger
	// Refuse writes the overload reply.
	Refuse fasthttp.RequestHandler
	// Draining reports whether the server is shutting down. It tells apart the
	// two reasons for which a stream's Done closes.
	Draining func() bool
}

// Proxy forwards requests to its backends. It is safe for concurrent use.
type Proxy struct {
	// Immutable.
	pool     *upstream.Pool
	log      *slog.Logger
	refuse   fasthttp.RequestHandler
	draining func() bool

	configuring sync.Mutex // keeps settings and the pool's options in step
	settings    atomic.Pointer[settings]
}

// New returns a Proxy that has made no connection yet. Every field of host is
// required. Close releases it.
func New(c Config, host Host) (*Proxy, error) {
	s, err := c.compile()
	if err != nil {
		return nil, err
	}
	p := &Proxy{log: ratelog.New(host.Logger), refuse: host.Refuse, draining: host.Draining}
	p.pool = upstream.New(s.poolOptions(), upstream.Host{Name: host.Name, Metrics: host.Metrics, Logger: p.log, Draining: p.draining})
	p.settings.Store(s)
	return p, nil
}

// ConfigureServer sets on s what a Proxy needs of the server that calls Handle.
// It leaves s.Handler alone.
func ConfigureServer(s *fasthttp.Server) {
	s.StreamRequestBody = true
	s.DisablePreParseMultipartForm = true
	s.DisableHeaderNamesNormalizing = false
	s.NoDefaultContentType = true
	s.NoDefaultServerHeader = true
}

// Expect is the server's ExpectHandler. It spares a client that asks first from
// sending a body that is over the limit.
func (p *Proxy) Expect(ctx *fasthttp.RequestCtx) int {
	if p.settings.Load().tooLarge(int64(ctx.Request.Header.ContentLength())) {
		errBodyTooLarge.write(ctx)
		return errBodyTooLarge.status
	}
	return fasthttp.StatusContinue
}

// Handle forwards one request.
func (p *Proxy) Handle(ctx *fasthttp.RequestCtx) {
	x := newExchange(p, ctx)
	handedOver, err := x.forward()
	if handedOver {
		return
	}
	if err != nil {
		x.answerFailure(err)
	}
	x.finish(err == nil)
}

// WarmUp opens WarmConnections connections to each backend. It gives up after
// ten seconds or when ctx ends, and reports the backends that it could not
// reach. The Proxy is usable either way.
func (p *Proxy) WarmUp(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, warmUpLimit)
	defer cancel()
	return p.pool.WarmUp(ctx, p.settings.Load().WarmConnections)
}

// Reconfigure puts c in force, its backends included, without disturbing a
// request in flight. After an error the old settings stay.
func (p *Proxy) Reconfigure(c Config) error {
	s, err := c.compile()
	if err != nil {
		return err
	}
	p.configuring.Lock()
	defer p.configuring.Unlock()
	p.settings.Store(s)
	p.pool.Reconfigure(s.poolOptions())
	return nil
}

// Close closes every backend connection. Call it once the server has drained.
func (p *Proxy) Close() { p.pool.Close() }
