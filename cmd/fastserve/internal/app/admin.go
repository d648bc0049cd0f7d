package app

import (
	"context"
	"log/slog"
	"net"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/admin"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/listen"
	"github.com/fastserve/fastserve/engine"
)

const (
	// adminConnections is plenty for scrapers, probes and a few browsers.
	adminConnections = 64
	adminMaxBody     = 1 << 20 // pprof posts the addresses that it wants symbols for
	// adminGrace lets a scrape finish at exit, but not a 30-second profile.
	adminGrace = 100 * time.Millisecond
)

// adminServer has an engine of its own, so that neither the servers' limits nor
// their drain touch it.
type adminServer struct {
	address   listen.Address
	engine    *engine.Server
	listeners []net.Listener
}

func (a *App) newAdmin(address listen.Address) (*adminServer, error) {
	var sets []*metrics.Set
	for _, s := range a.servers {
		sets = append(sets, s.metrics...)
	}
	e, err := engine.New(
		&fasthttp.Server{Handler: a.withHealth(admin.Handler(sets, a.status)), Name: "fastserve", MaxRequestBodySize: adminMaxBody},
		engine.WithName("admin"), engine.WithLogger(a.log),
		engine.WithMaxConnections(adminConnections),
		engine.WithRequestMetrics(false))
	if err != nil {
		return nil, err
	}
	return &adminServer{address: address, engine: e}, nil
}

func (s *adminServer) announce(log *slog.Logger) {
	log.Info("admin endpoint listening", "address", describeAll(s.listeners, "http"))
}

func (s *adminServer) stop() {
	ctx, cancel := context.WithTimeout(context.Background(), adminGrace)
	defer cancel()
	_ = s.engine.ShutdownWithContext(ctx) // nothing that it could cut short is a client's work
}
