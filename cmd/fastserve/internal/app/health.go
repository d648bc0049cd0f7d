package app

import (
	"slices"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/listen"
)

// withHealth answers the health paths in front of next. A process that would be
// ready is not while one of its proxies has no backend that passes its probe.
func (a *App) withHealth(next fasthttp.RequestHandler) fasthttp.RequestHandler {
	answer := a.readiness.Middleware(next)
	return func(ctx *fasthttp.RequestCtx) {
		if string(ctx.Path()) != "/health/ready" {
			answer(ctx)
			return
		}
		a.readiness.Handle(ctx)
		if ctx.Response.StatusCode() == fasthttp.StatusOK && slices.ContainsFunc(a.servers, (*server).lacksBackends) {
			ctx.SetStatusCode(fasthttp.StatusServiceUnavailable)
			ctx.SetBodyString(`{"status":"no healthy backend"}`)
		}
	}
}

func (s *server) lacksBackends() bool { return s.proxy != nil && !s.proxy.Ready() }

// notify tells systemd how the process stands, if systemd asked.
func (a *App) notify(state string) {
	if err := listen.Notify(state); err != nil {
		a.log.Warn("cannot notify the service manager", "state", state, "error", err)
	}
}
