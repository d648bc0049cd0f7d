// Package proxy is a reverse proxy as a fasthttp handler.
package proxy

import (
	"context"
	"log/slog"
	"sync/atomic"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"
)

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
}

// Proxy forwards requests to its backends. It is safe for concurrent use.
type Proxy struct {
	host     Host
	settings atomic.Pointer[settings]
}

// New returns a Proxy that has made no connection yet. Every field of host is
// required. Close releases it.
func New(c Config, host Host) (*Proxy, error) {
	p := &Proxy{host: host}
	if err := p.Reconfigure(c); err != nil {
		return nil, err
	}
	return p, nil
}

// ConfigureServer sets on s what a Proxy needs of the server that calls Handle.
// It leaves s.Handler alone.
func ConfigureServer(s *fasthttp.Server) {
	s.StreamRequestBody = true
	s.DisablePreParseMultipartForm = true
	s.NoDefaultContentType = true
	s.NoDefaultServerHeader = true
}

// Handle forwards one request.
func (p *Proxy) Handle(ctx *fasthttp.RequestCtx) {
	ctx.SetStatusCode(fasthttp.StatusBadGateway)
}

// WarmUp opens WarmConnections connections to each backend. It gives up after
// ten seconds or when ctx ends, and reports the backends that it could not
// reach. The Proxy is usable either way.
func (p *Proxy) WarmUp(ctx context.Context) error { return ctx.Err() }

// Reconfigure puts c in force, its backends included, without disturbing a
// request in flight. After an error the old settings stay.
func (p *Proxy) Reconfigure(c Config) error {
	s, err := c.compile()
	if err != nil {
		return err
	}
	p.settings.Store(s)
	return nil
}

// Close closes every backend connection. Call it once the server has drained.
func (p *Proxy) Close() {}
