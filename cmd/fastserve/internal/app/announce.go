package app

import (
	"cmp"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/config"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/listen"
)

// announce logs where the server listens, what it serves and under what limits.
func (s *server) announce() {
	c := &s.settings
	scheme, protocols := "http", "http/1.1"
	if c.TLS() {
		scheme = "https"
	}
	if name := c.HTTP2Protocol(); name != "" {
		protocols += "," + name
	}
	s.log.Info("listening", "address", describeAll(s.listeners, scheme), "protocols", protocols, "content", c.Content())
	s.log.Info("limits",
		"max_requests", limit(c.Admission.MaxRequests), "target_latency", limit(c.Admission.TargetLatency),
		"max_connections", limit(c.MaxConnections), "idle_timeout", limit(c.Timeout.Idle),
		"max_age", limit(c.Lifecycle().MaxAge), "max_request_count", limit(c.Lifecycle().MaxRequestCount))
	if s.certs != nil && time.Now().After(s.certs.Expiry()) {
		s.log.Warn("the certificate has expired", "file", c.TLSCert, "expired", s.certs.Expiry())
	}
}

func limit[T int | time.Duration](value T) string {
	if value == 0 {
		return "off"
	}
	return fmt.Sprint(value)
}

func describeAll(listeners []net.Listener, scheme string) string {
	var addresses []string
	for _, ln := range listeners {
		addresses = append(addresses, listen.Describe(ln, scheme))
	}
	return strings.Join(addresses, ",")
}

// warn logs what is legal but unlikely to be meant.
func (a *App) warn(c *config.Config) {
	for _, warning := range c.Warnings {
		a.log.Warn(warning)
	}
	needed := spareDescriptors
	for _, s := range a.servers {
		needed += descriptorsFor(&s.settings)
	}
	if have := listen.DescriptorLimit(); have > 0 && int64(have) < needed {
		a.log.Warn("the descriptor limit is low: each connection takes one, and new clients wait when they run out",
			"limit", have, "needed", needed,
			"fix", "raise it with ulimit -n, LimitNOFILE= or docker --ulimit, or set a lower max_connections")
	}
}

const (
	// spareDescriptors covers listeners, pollers, logs and the admin endpoint.
	spareDescriptors int64 = 64 + adminConnections
	// modestConnections is assumed of a server with no ceiling, so that the old
	// default limit of 1024 draws the warning and any deliberate one does not.
	modestConnections = 1024
)

func descriptorsFor(c *config.Server) int64 {
	clients := int64(cmp.Or(c.MaxConnections, modestConnections))
	if !c.ServesDemo() {
		return 2 * clients // each may hold a backend connection or a file too
	}
	return clients
}
