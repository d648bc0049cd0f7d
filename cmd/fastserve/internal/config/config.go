// Package config gathers the command's settings. A flag beats the environment,
// which beats the file, which beats the default.
//
// One table, in settings.go, gives each setting its key, flag, variable, help
// and kind of value. Everything else here is driven by it. The package checks
// values but serves nothing, and does not know the engine.
package config

import (
	"time"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/listen"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/proxy"
	"github.com/fastserve/fastserve/lifecycle"
)

// Config is a checked set of settings.
type Config struct {
	// Servers has at least one, in the file's order.
	Servers []Server
	// FromFile is false when no file had a server in it.
	FromFile bool
	// Warnings are about settings that were accepted but have no effect.
	Warnings []string
}

// Admin returns the address of the admin endpoint, or nil for none.
func (c *Config) Admin() *listen.Address { return c.Servers[0].admin }

// LogFormat returns the format of the process's own log.
func (c *Config) LogFormat() Format { return c.Servers[0].logFormat }

// Format is a way of writing a log.
type Format string

// Off is for the access log only.
const (
	Off  Format = "off"
	Text Format = "text"
	JSON Format = "json"
)

// Server holds the settings of one named server. The table in settings.go says
// what each means.
type Server struct {
	Name          string
	Listen        []listen.Address
	ReusePort     bool
	ProxyProtocol []string

	Root         string
	IndexFiles   []string
	Dotfiles     bool
	Fallback     string
	CacheControl string
	Proxy        proxy.Config

	Admission      admission.Config
	CriticalPaths  []string
	SheddablePaths []string
	MaxConnections int

	KeepAliveHeader bool
	Timeout         Timeouts

	MaxHeadBytes, MaxBodyBytes, MaxBufferedBytes int64

	TLSCert, TLSKey      string
	HTTP2, H2C           bool
	MaxConcurrentStreams int

	AccessLog      Format
	RequestMetrics bool

	policy        lifecycle.Policy
	policyEnabled bool

	// These belong to the process, and are the same in every Server.
	admin     *listen.Address
	logFormat Format

	origins map[string]origin // by key, for the settings that were given
}

// Timeouts is the section of that name.
type Timeouts struct {
	Head, Read, Write, Idle, Handshake, Drain, Shutdown time.Duration
}

const defaultName = "default"

func defaultServer(name string) Server {
	return Server{
		Name:       name,
		Listen:     []listen.Address{{Host: "127.0.0.1", Port: 8080}},
		IndexFiles: []string{"index.html"},
		Proxy:      proxy.DefaultConfig(),
		Admission:  admission.Config{OverloadStatusCode: 503, ExemptPaths: []string{"/health", "/health/*"}},
		Timeout: Timeouts{
			Head: time.Minute, Read: time.Minute, Write: time.Minute, Idle: 2 * time.Minute,
			Handshake: 10 * time.Second, Shutdown: time.Minute,
		},
		MaxHeadBytes:         64 << 10,
		MaxBodyBytes:         4 << 20,
		MaxBufferedBytes:     512 << 20,
		HTTP2:                true,
		MaxConcurrentStreams: 100,
		AccessLog:            Off,
		RequestMetrics:       true,
		policy:               lifecycle.DefaultPolicy(),
		policyEnabled:        true,
		logFormat:            Text,
		origins:              map[string]origin{},
	}
}

// Lifecycle returns the policy in force.
func (s *Server) Lifecycle() lifecycle.Policy {
	if !s.policyEnabled {
		return lifecycle.Policy{}
	}
	return s.policy
}

// Proxies reports whether the server forwards its requests.
func (s *Server) Proxies() bool { return len(s.Proxy.Backends) > 0 }

// ServesDemo reports whether the server has no content of its own.
func (s *Server) ServesDemo() bool { return s.Root == "" && !s.Proxies() }

// HTTP2Protocol names the form of HTTP/2 that the server speaks: "h2" under
// TLS, "h2c" without, or "" for none.
func (s *Server) HTTP2Protocol() string {
	switch {
	case s.HTTP2 && s.TLS():
		return "h2"
	case s.HTTP2 && s.H2C:
		return "h2c"
	}
	return ""
}

// TLS reports whether the server speaks TLS.
func (s *Server) TLS() bool { return s.TLSCert != "" }
