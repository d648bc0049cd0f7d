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
	"github.com/fastserve/fastserve/lifecycle"
)

// settings is what the options have set. A value in use is immutable:
// Reconfigure swaps in another.
type settings struct {
	fixed

	gate           *admission.Gate
	policy         lifecycle.Policy
	maxConnections int
	maxHead        int
	maxStreams     int
	maxBuffered    int64

	headTimeout, readTimeout, writeTimeout, idleTimeout time.Duration
	handshakeTimeout, drainDelay, shutdownTimeout       time.Duration

	requestMetrics bool
	advertiseIdle  bool
	keepAlive      string // the value of the Keep-Alive header, if one is sent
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
		fixed:          fixed{name: "default"},
		gate:           gate,
		policy:         lifecycle.DefaultPolicy(),
		maxHead:        max(64<<10, base.ReadBufferSize),
		maxStreams:     100,
		maxBuffered:    512 << 20,
		requestMetrics: true,

		headTimeout:  max(time.Minute, read),
		readTimeout:  max(time.Minute, read),
		writeTimeout: max(time.Minute, base.WriteTimeout),
		// Longer than load balancers keep a connection, so that they close first
		// and never send a request into one that is closing.
		idleTimeout:      max(0, cmp.Or(base.IdleTimeout, read, 2*time.Minute)),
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
	s.maxHead = cmp.Or(s.maxHead, math.MaxInt32)
	s.maxStreams = cmp.Or(s.maxStreams, math.MaxInt32)
	s.keepAlive = ""
	if s.advertiseIdle && s.idleTimeout > 0 {
		s.keepAlive = "timeout=" + strconv.Itoa(int(s.idleTimeout/time.Second))
	}
	return &s, nil
}
