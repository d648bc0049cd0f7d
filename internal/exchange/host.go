// Package exchange takes one request through the gate, the memory budget and the
// handler, and readies its reply. Both protocols call its steps in the same order.
//
// It knows no socket, and nothing of how a request is framed or when it runs.
package exchange

import (
	"cmp"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/budget"
	"github.com/fastserve/fastserve/internal/drain"
	"github.com/fastserve/fastserve/internal/failure"
	"github.com/fastserve/fastserve/lifecycle"
)

// Settings are those that requests obey and that may change. A value in use is
// immutable. A timeout of 0 is off.
type Settings struct {
	Gate       *admission.Gate
	Policy     lifecycle.Policy
	MaxHead    int
	MaxStreams int

	HeadTimeout, ReadTimeout, WriteTimeout, IdleTimeout time.Duration

	RequestMetrics bool
	KeepAlive      string // the value of the Keep-Alive header, if one is sent
}

// A Host is what all of a server's exchanges share. It is safe for concurrent use.
type Host struct {
	// Immutable.
	Base               *fasthttp.Server
	Template           *bridge.Template
	Log                *failure.Log
	Witness            bridge.Witness // nil for none
	Drain              *drain.State
	CancelOnDisconnect bool
	Limits             fasthttp.RequestConfig // Base's, but for ReadTimeout, which also covers the head

	Settings atomic.Pointer[Settings]

	_      [64]byte // keeps what follows off the cache lines that every request reads
	Budget budget.Budget

	// The latest handlers to have timed out. Nothing tells when one returns, so
	// the oldest are forgotten.
	abandoned [1024]atomic.Pointer[bridge.Signal]
	timeouts  atomic.Uint32
}

// NewHost returns the host of base's handler. Store its Settings before using it.
func NewHost(base *fasthttp.Server, log *failure.Log, drain *drain.State, cancelOnDisconnect bool) *Host {
	witness, _ := base.Logger.(bridge.Witness)
	return &Host{
		Base: base, Log: log, Witness: witness, Drain: drain, CancelOnDisconnect: cancelOnDisconnect,
		Template: bridge.NewTemplate(base, slog.NewLogLogger(log.Handler(), slog.LevelWarn)),
		Limits: override(fasthttp.RequestConfig{MaxRequestBodySize: fasthttp.DefaultMaxRequestBodySize},
			fasthttp.RequestConfig{MaxRequestBodySize: base.MaxRequestBodySize, WriteTimeout: base.WriteTimeout}),
	}
}

// override returns limits with those that a hook has set for one request.
func override(limits, with fasthttp.RequestConfig) fasthttp.RequestConfig {
	limits.ReadTimeout = cmp.Or(max(with.ReadTimeout, 0), limits.ReadTimeout)
	limits.WriteTimeout = cmp.Or(max(with.WriteTimeout, 0), limits.WriteTimeout)
	limits.MaxRequestBodySize = cmp.Or(max(with.MaxRequestBodySize, 0), limits.MaxRequestBodySize)
	return limits
}

// abandon sees to the Done of a handler that timed out and may still be running.
// It closes now if the server cancels work that no client awaits, and otherwise
// when a shutdown ends.
func (h *Host) abandon(signal *bridge.Signal) {
	if h.CancelOnDisconnect {
		signal.Cancel()
	} else {
		h.abandoned[h.timeouts.Add(1)%uint32(len(h.abandoned))].Store(signal)
	}
}

// CancelAbandoned closes Done for the handlers that have timed out.
func (h *Host) CancelAbandoned() {
	for i := range h.abandoned {
		if signal := h.abandoned[i].Swap(nil); signal != nil {
			signal.Cancel()
		}
	}
}
