package app

import (
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"math"
	"net"
	"sync"
	"sync/atomic"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/accesslog"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/certs"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/config"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/proxy"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/static"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/demo"
	"github.com/fastserve/fastserve/internal/ratelog"
	"github.com/fastserve/fastserve/lifecycle"
)

// server is one named server. Only Reload changes anything: settings and trusted.
type server struct {
	name      string
	settings  config.Server // in force; for the App's goroutine only
	trusted   atomic.Pointer[proxy.TrustedPeers]
	log       *slog.Logger
	engine    *engine.Server
	gate      *admission.Gate // there even with no limit, so that a reload can set one
	metrics   []*metrics.Set
	listeners []net.Listener
	proxy     *proxy.Proxy  // nil unless proxying
	certs     *certs.Keeper // nil without TLS
}

func (a *App) newServer(c config.Server) (*server, error) {
	s := &server{name: c.Name, settings: c, log: a.log.With("server", c.Name)}
	err := s.trust(&c)
	if err != nil {
		return nil, err
	}
	if s.gate, err = admission.New(s.gateConfig(&c)); err != nil {
		return nil, err
	}
	host := &fasthttp.Server{}
	options := append(limits(&c),
		engine.WithName(c.Name), engine.WithLogger(a.log),
		engine.WithAdmission(s.gate), engine.WithReadiness(&a.readiness))
	if c.TLS() {
		if s.certs, err = certs.Load(c.TLSCert, c.TLSKey); err != nil {
			return nil, err
		}
		host.TLSConfig = &tls.Config{GetCertificate: s.certs.GetCertificate}
	}
	switch c.HTTP2Protocol() {
	case "h2":
		options = append(options, engine.WithHTTP2())
	case "h2c":
		options = append(options, engine.WithH2C())
	}
	if c.Proxies() {
		options = append(options, engine.WithCancelOnDisconnect())
	}

	content, err := s.content(host, &a.readiness)
	if err != nil {
		return nil, err
	}
	host.Handler = a.withHealth(content)
	if c.AccessLog != config.Off {
		s.logAccess(host, c.AccessLog, a.accessLog)
	}
	if s.engine, err = engine.New(host, options...); err != nil {
		return nil, err
	}
	s.metrics = append(s.metrics, s.engine.Metrics())
	return s, nil
}

// logAccess logs the requests of host's handler, and those that the engine answers itself.
func (s *server) logAccess(host *fasthttp.Server, format config.Format, out io.Writer) {
	log := &accesslog.Log{
		Out: func() slog.Handler {
			return logHandler(format, out).WithAttrs([]slog.Attr{slog.String("server", s.name)})
		},
		Main: ratelog.New(s.log), Client: s.clientAddr, Backend: proxy.BackendOf,
	}
	host.Handler, host.Logger = log.Middleware(host.Handler), bridge.Witness(log)
}

// content returns the handler for all but the health paths, and sets on host
// what that handler needs.
func (s *server) content(host *fasthttp.Server, readiness *lifecycle.Readiness) (fasthttp.RequestHandler, error) {
	c := &s.settings
	if c.Proxies() {
		proxy.ConfigureServer(host)
		set := metrics.NewSet()
		p, err := proxy.New(proxyConfig(c), proxy.Host{
			Name: c.Name, Metrics: set, Logger: s.log, Refuse: s.gate.Refuse,
			Draining: func() bool { return readiness.Phase() == lifecycle.Draining },
		})
		if err != nil {
			return nil, err
		}
		host.ExpectHandler = p.Expect
		s.proxy, s.metrics = p, append(s.metrics, set)
		return s.withFiles(p.Handle), nil
	}

	host.Name = "fastserve"
	host.DisablePreParseMultipartForm = true // nothing here reads forms, which would spill to disk
	host.MaxRequestBodySize = toInt(c.MaxBodyBytes)
	if c.MaxBodyBytes == 0 {
		host.MaxRequestBodySize = math.MaxInt // to fasthttp, 0 means its default
	}
	if c.ServesDemo() {
		return demo.Handler, nil
	}
	return s.withFiles(nil), nil
}

// withFiles puts the server's files, if it has any, in front of next.
func (s *server) withFiles(next fasthttp.RequestHandler) fasthttp.RequestHandler {
	c := &s.settings
	if c.Root == "" {
		return next
	}
	return static.New(static.Config{
		Root: c.Root, IndexFiles: c.IndexFiles, Dotfiles: c.Dotfiles, Fallback: c.Fallback, CacheControl: c.CacheControl,
	}, s.log, next)
}

func proxyConfig(c *config.Server) proxy.Config {
	p := c.Proxy
	p.MaxHeadBytes = c.MaxHeadBytes
	return p
}

// limits are the options that a running engine takes as well as a new one.
func limits(c *config.Server) []engine.Option {
	return []engine.Option{
		engine.WithMaxConnections(c.MaxConnections),
		engine.WithProxyProtocol(c.ProxyProtocol...),
		engine.WithLifecycle(c.Lifecycle()),
		engine.WithKeepAliveHeader(c.KeepAliveHeader),
		engine.WithHeadTimeout(c.Timeout.Head),
		engine.WithReadTimeout(c.Timeout.Read),
		engine.WithWriteTimeout(c.Timeout.Write),
		engine.WithIdleTimeout(c.Timeout.Idle),
		engine.WithHandshakeTimeout(c.Timeout.Handshake),
		engine.WithDrainDelay(c.Timeout.Drain),
		engine.WithShutdownTimeout(c.Timeout.Shutdown),
		engine.WithMaxHeadSize(toInt(c.MaxHeadBytes)),
		engine.WithMaxBufferedBytes(c.MaxBufferedBytes),
		engine.WithMaxConcurrentStreams(c.MaxConcurrentStreams),
		engine.WithRequestMetrics(c.RequestMetrics),
	}
}

// toInt keeps a large size from wrapping round on 32-bit machines.
func toInt(n int64) int { return int(min(n, math.MaxInt)) }

// startBackground begins the watches on certificates and backends, and the warm-up, which it adds to warming.
func (s *server) startBackground(ctx context.Context, readiness *lifecycle.Readiness, warming *sync.WaitGroup) {
	if s.certs != nil {
		go s.certs.Watch(ctx, s.log)
	}
	if s.proxy != nil {
		go s.proxy.Watch(ctx)
	}
	if s.proxy == nil || s.settings.Proxy.WarmConnections == 0 {
		return
	}
	outcome := readiness.WarmUp(0, s.proxy.WarmUp) // the proxy has its own time limit
	warming.Go(func() {
		if err := <-outcome; err != nil {
			s.log.Warn("warm-up incomplete; ready anyway", "error", err)
		} else {
			s.log.Info("warmed up")
		}
	})
}

func (s *server) serve(ln net.Listener) error {
	if s.certs != nil {
		return s.engine.ServeTLS(ln, "", "")
	}
	return s.engine.Serve(ln)
}
