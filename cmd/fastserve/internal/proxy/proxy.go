// Package proxy is a reverse proxy as a fasthttp handler. It speaks HTTP/1.1 over
// connections from package upstream, and to no one else. It does not know the
// engine, or how backends are chosen and dialled.
//
// fasthttp's client is not used. Its request writer re-encodes cookies, reorders
// fields, adds a Content-Type, and cannot tell a client that failed from a backend that
// did. Its reply parser respells names, drops repeated fields, and quotes the reply in
// its errors. Each message's framing is written anew, and never copied from its fields.
package proxy

import (
	"context"
	"crypto/rand"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/spool"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/upstream"
	"github.com/fastserve/fastserve/internal/ratelog"
	"github.com/fastserve/fastserve/internal/stats"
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
	// SpoolDir holds the spool's files. "" is the system's temporary directory.
	SpoolDir string
}

// Proxy forwards requests to its backends. It is safe for concurrent use.
type Proxy struct {
	// Immutable.
	pool       *upstream.Pool
	spool      *spool.Store
	pseudonym  []byte // in Via; random, so that another fastserve is not taken for this one
	unregister func() // the metrics that are not the pool's
	log        *slog.Logger
	refuse     fasthttp.RequestHandler
	draining   func() bool

	configuring sync.Mutex // keeps settings and the pool's options in step
	settings    atomic.Pointer[settings]
}

// New returns a Proxy that has made no connection yet. Every field of host but
// SpoolDir is required. Close releases it.
func New(c Config, host Host) (*Proxy, error) {
	s, err := c.compile()
	if err != nil {
		return nil, err
	}
	p := &Proxy{log: ratelog.New(host.Logger), refuse: host.Refuse, draining: host.Draining}
	p.pool = upstream.New(s.poolOptions(), upstream.Host{Name: host.Name, Metrics: host.Metrics, Logger: host.Logger, Draining: p.draining})
	p.pseudonym = []byte("fastserve-" + strings.ToLower(rand.Text()[:10]))
	p.spool = spool.NewStore(host.SpoolDir, p.log)
	p.spool.SetDiskLimit(s.MaxSpoolBytes)
	p.unregister = meterSpool(p.spool, host)
	p.settings.Store(s)
	return p, nil
}

func meterSpool(s *spool.Store, host Host) (unregister func()) {
	labels := "{" + stats.Label("server_name", host.Name) + "}"
	size, shortages := "upstream_spool_bytes"+labels, "upstream_spool_shortages_total"+labels
	host.Metrics.NewGauge(size, func() float64 { return float64(s.DiskBytes()) })
	s.OnShortage = host.Metrics.NewCounter(shortages).Inc
	return func() {
		host.Metrics.UnregisterMetric(size)
		host.Metrics.UnregisterMetric(shortages)
	}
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

// backendKey holds the name of a request's backend among its user values.
type backendKey struct{}

// BackendOf returns the name of the backend to which Handle sent a request, or "".
func BackendOf(ctx *fasthttp.RequestCtx) string {
	if name, ok := ctx.UserValue(backendKey{}).(*string); ok {
		return *name
	}
	return ""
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
	p.spool.SetDiskLimit(s.MaxSpoolBytes)
	p.pool.Reconfigure(s.poolOptions())
	return nil
}

// Close closes every backend connection. Call it once the server has drained.
func (p *Proxy) Close() {
	p.pool.Close()
	p.unregister()
}
