package engine

import (
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/internal/proxyproto"
	"github.com/fastserve/fastserve/lifecycle"
)

// An Option changes one setting of a Server. One that is left out keeps its
// default. A limit or timeout of 0 is off, and a negative one is an error.
type Option func(*settings) error

// limit returns an option that sets a number which must not be negative.
func limit[N int | int64 | time.Duration](name string, n N, field func(*settings) *N) Option {
	return func(s *settings) error {
		if n < 0 {
			return fmt.Errorf("%s(%v): it cannot be negative; 0 turns it off", name, n)
		}
		*field(s) = n
		return nil
	}
}

func set(change func(*settings)) Option {
	return func(s *settings) error { change(s); return nil }
}

// WithName sets the server_name label of the metrics. The default is "default".
func WithName(name string) Option { return set(func(s *settings) { s.name = name }) }

// WithLogger sets where the engine logs. The default is the fasthttp.Server's
// Logger if it has one, and otherwise slog.Default. Repeated messages are
// rate-limited.
func WithLogger(l *slog.Logger) Option { return set(func(s *settings) { s.logger = l }) }

// WithAdmission puts every request through a gate as soon as its head has
// arrived. Several servers may share one. The default admits everything.
func WithAdmission(gate *admission.Gate) Option {
	return func(s *settings) error {
		if gate == nil {
			return errors.New("WithAdmission(nil): pass a gate from admission.New")
		}
		s.Gate = gate
		return nil
	}
}

// WithMaxConnections caps the open connections across all listeners. At the cap
// a newcomer waits in the kernel's queue while the oldest idle connection is
// closed for it, or until a busy one has been sent its last reply. The default
// is no cap.
func WithMaxConnections(n int) Option {
	return limit("WithMaxConnections", n, func(s *settings) *int { return &s.maxConnections })
}

// WithProxyProtocol requires each new connection to begin with a PROXY header, of
// version 1 or 2, ahead of any TLS. The addresses in it then stand for the
// connection's own, for handlers, hooks, MaxConnsPerIP, the gate and the log.
//
// trusted lists the balancers: IP addresses, ranges like "10.0.0.0/8", and "unix" for
// the clients of a Unix socket. A connection from anyone else is closed. With an empty
// list, which is the default, the protocol is off.
func WithProxyProtocol(trusted ...string) Option {
	peers, err := proxyproto.ParsePeers(trusted...)
	return func(s *settings) error {
		if err != nil {
			return fmt.Errorf("WithProxyProtocol: %w", err)
		}
		s.balancers = peers
		return nil
	}
}

// WithLifecycle sets when a connection is told to close. The default is
// [lifecycle.DefaultPolicy], and the zero Policy retires none.
func WithLifecycle(p lifecycle.Policy) Option {
	return func(s *settings) error {
		s.Policy = p
		return p.Validate()
	}
}

// WithReadiness has Shutdown mark r as draining before anything else. The engine
// serves no health paths itself: mount r's handler.
func WithReadiness(r *lifecycle.Readiness) Option {
	return set(func(s *settings) { s.readiness = r })
}

// WithCancelOnDisconnect closes RequestCtx.Done when that request's client goes
// away. A client that only shuts its sending side looks the same on the wire, so
// whatever the handler replies is still sent.
func WithCancelOnDisconnect() Option {
	return set(func(s *settings) { s.cancelOnDisconnect = true })
}

// WithHeadTimeout limits the wait for a new connection's first byte, and the time
// from a request's first byte to the end of its head. The default is 60 s, or the
// fasthttp.Server's ReadTimeout if that is longer.
func WithHeadTimeout(d time.Duration) Option {
	return limit("WithHeadTimeout", d, func(s *settings) *time.Duration { return &s.HeadTimeout })
}

// WithReadTimeout limits the time that a request body may go without progress.
// The default is 60 s, or the fasthttp.Server's ReadTimeout if that is longer.
// That field, if set, still limits the whole request.
func WithReadTimeout(d time.Duration) Option {
	return limit("WithReadTimeout", d, func(s *settings) *time.Duration { return &s.ReadTimeout })
}

// WithWriteTimeout limits the time that a client may leave a reply untaken. The
// default is 60 s, or the fasthttp.Server's WriteTimeout if that is longer. That
// field, if set, still limits the whole reply.
func WithWriteTimeout(d time.Duration) Option {
	return limit("WithWriteTimeout", d, func(s *settings) *time.Duration { return &s.WriteTimeout })
}

// WithIdleTimeout limits the wait between requests. The default is the
// fasthttp.Server's IdleTimeout, or else its ReadTimeout, or else 120 s.
func WithIdleTimeout(d time.Duration) Option {
	return limit("WithIdleTimeout", d, func(s *settings) *time.Duration { return &s.IdleTimeout })
}

// WithHandshakeTimeout limits a TLS handshake, and the wait for a PROXY header. The
// default is the fasthttp.Server's ReadTimeout, or else 10 s.
func WithHandshakeTimeout(d time.Duration) Option {
	return limit("WithHandshakeTimeout", d, func(s *settings) *time.Duration { return &s.handshakeTimeout })
}

// WithKeepAliveHeader sets whether HTTP/1 replies advertise the idle timeout as
// "Keep-Alive: timeout=N". By default they do not.
func WithKeepAliveHeader(on bool) Option {
	return set(func(s *settings) { s.advertiseIdle = on })
}

// WithDrainDelay sets how long a shutdown goes on serving as usual after turning
// unready, for load balancers to notice. The default is 0.
func WithDrainDelay(d time.Duration) Option {
	return limit("WithDrainDelay", d, func(s *settings) *time.Duration { return &s.drainDelay })
}

// WithShutdownTimeout sets how long [Server.Shutdown] waits for work in flight,
// after the drain delay. The default is 60 s.
func WithShutdownTimeout(d time.Duration) Option {
	return limit("WithShutdownTimeout", d, func(s *settings) *time.Duration { return &s.shutdownTimeout })
}

// WithMaxHeadSize limits the bytes of a request's line and header together, and
// those of its trailer. The default is 64 KiB, or the fasthttp.Server's
// ReadBufferSize if that is larger.
func WithMaxHeadSize(n int) Option {
	return limit("WithMaxHeadSize", n, func(s *settings) *int { return &s.MaxHead })
}

// WithMaxBufferedBytes limits the request and reply bytes held in memory for all
// connections together. A request that finds no room gets the overload reply.
// The default is 512 MiB.
func WithMaxBufferedBytes(n int64) Option {
	return limit("WithMaxBufferedBytes", n, func(s *settings) *int64 { return &s.maxBuffered })
}

// WithRequestMetrics sets whether each request is counted by status class and in
// the histograms. By default it is. The other metrics are always kept.
func WithRequestMetrics(on bool) Option {
	return set(func(s *settings) { s.RequestMetrics = on })
}

// WithHTTP2 offers HTTP/2 to TLS clients, by ALPN.
func WithHTTP2() Option { return set(func(s *settings) { s.http2 = true }) }

// WithH2C serves HTTP/2 without TLS to clients that begin with its preface, on
// the same listeners as HTTP/1.
func WithH2C() Option { return set(func(s *settings) { s.h2c = true }) }

// WithMaxConcurrentStreams limits the streams that each new HTTP/2 connection may
// have open. The default is 100.
func WithMaxConcurrentStreams(n int) Option {
	return limit("WithMaxConcurrentStreams", n, func(s *settings) *int { return &s.MaxStreams })
}
