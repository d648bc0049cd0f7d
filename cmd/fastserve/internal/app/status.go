package app

import (
	"time"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/admin"
)

// status gathers what the status page cannot read from the metrics. Any goroutine may call it.
func (a *App) status() admin.Status {
	status := admin.Status{Version: a.version, UptimeSeconds: time.Since(a.began).Seconds(), Servers: map[string]admin.Server{}}
	for _, s := range a.servers {
		var server admin.Server
		for _, r := range s.gate.LimitedRoutes() {
			server.Routes = append(server.Routes, admin.Route{Name: r.Route, Limit: r.Limit, InFlight: r.InFlight})
		}
		if s.proxy != nil {
			for _, b := range s.proxy.Backends() {
				server.Backends = append(server.Backends, admin.Backend{
					Name: b.Name, State: b.State, Active: b.Active, Idle: b.Idle, Streams: b.Streams, Requests: b.Requests, Failures: b.Failures,
				})
			}
		}
		status.Servers[s.name] = server
	}
	return status
}
