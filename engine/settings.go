package engine

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"strconv"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/proxyproto"
	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/lifecycle"
)

// settings is what the options have set. A value in use is immutable:
// Reconfigure swaps in another.
type settings struct {
	fixed
	exchange.Settings

	maxConnections int
	maxBuffered    int64
	advertiseIdle  bool
	balancers      proxyproto.Peers

	handshakeTimeout, drainDelay, shutdownTimeout time.Duration
}

// fixed is the settings that cannot change after New.
type fixed struct {
	name               string
	logger             *slog.Logger
	readiness          *lifecycle.Readiness
	cancelOnDisconnect bool
	http2, h2c         bool
}

// defaults returns settings that cut nothing short which the timeouts and buffer
// sizes of base would have allowed.
func defaults(base *fasthttp.Server) (settings, error) {
	gate, err := admission.New(admission.Config{})
	read := max(base.ReadTimeout, 0)
	return settings{
		fixed: fixed{name: "default"},
		Settings: exchange.Settings{
			Gate:           gate,
			Policy:         lifecycle.DefaultPolicy(),
			MaxHead:        max(64<<10, base.ReadBufferSize),
			MaxStreams:     100,
			RequestMetrics: true,

			HeadTimeout:  max(time.Minute, read),
			ReadTimeout:  max(time.Minute, read),
			WriteTimeout: max(time.Minute, base.WriteTimeout),
			// Longer than load balancers keep a connection, so that they close first
			// and never send a request into one that is closing.
			IdleTimeout: max(0, cmp.Or(base.IdleTimeout, read, 2*time.Minute)),
		},
		maxBuffered:      512 << 20,
		handshakeTimeout: cmp.Or(read, 10*time.Second),
		shutdownTimeout:  time.Minute,
	}, err
}

// with returns a copy of s with the options applied.
func (s settings) with(options []Option) (*settings, error) {
	for _, option := range options {
		if option == nil {
			continue
		}
		if err := option(&s); err != nil {
			return nil, fmt.Errorf("engine: %w", err)
		}
	}
	s.MaxHead = cmp.Or(s.MaxHead, math.MaxInt32)
	s.MaxStreams = cmp.Or(s.MaxStreams, math.MaxInt32)
	s.KeepAlive = ""
	if s.advertiseIdle && s.IdleTimeout > 0 {
		s.KeepAlive = "timeout=" + strconv.Itoa(int(s.IdleTimeout/time.Second))
	}
	return &s, nil
}

// apply puts the settings in force.
func (s *Server) apply(set *settings) {
	s.settings.Store(set)
	s.host.Settings.Store(&set.Settings)
	s.host.Budget.SetLimit(set.maxBuffered)
	s.reactor.SetLimits(reactor.Limits{
		MaxConnections: set.maxConnections,
		Balancers:      set.balancers,
		FirstByte:      min(clock.After(0, set.HeadTimeout), clock.After(0, s.host.Base.ReadTimeout)),
		Idle:           set.IdleTimeout,
		Handshake:      set.handshakeTimeout,
		WriteStall:     set.WriteTimeout,
	})
}
