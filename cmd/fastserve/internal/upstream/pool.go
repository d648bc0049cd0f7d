// Package upstream keeps the connections to a proxy's backends. It chooses the
// backend by its load and health, bounds connections and waiting, and times out or
// drops exchanges. It knows nothing of the HTTP that the connections carry.
//
// fasthttp's HostClient is not used because it owns both the socket and the
// exchange: it does not check an idle connection before reuse, bound its queue
// by length, cap idle connections, drop a request when its client leaves, read
// a reply while the upload is still going, or hand a connection over after an
// upgrade.
//
// A request costs the pool no goroutine, timer or allocation unless it has to
// queue or connect. One sweeper goroutine looks at every connection each tick,
// and stands in for all of their timers and cancellation watchers.
//
// Nor does it take the pool's lock, if nobody is queued and a backend that is up has an idle
// connection. It takes a place from that backend's atomic count, and then a connection
// from its shelf, and gives them back in the opposite order. The lock is for all else:
// opening and closing connections, the queue, bound connections and changes of health.
// It comes before any Conn.mu, and no system call is made under either.
package upstream

import (
	"container/list"
	"context"
	"crypto/x509"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/VictoriaMetrics/metrics"
)

var (
	// ErrOverloaded means that a limit left no room for the request.
	ErrOverloaded = errors.New("the backends have no room for another request")
	// ErrTimeout means that a backend took too long.
	ErrTimeout = errors.New("the backend timed out")
	// ErrCancelled means that the request's Done channel closed.
	ErrCancelled = errors.New("the request was cancelled")
	// ErrClosed means that the Pool has been closed.
	ErrClosed = errors.New("the pool is closed")
)

// Options are a Pool's backends and limits. A limit of 0 is off, but for MaxIdle.
type Options struct {
	Targets []Target       // at least one, each only once
	Roots   *x509.CertPool // verifies TLS backends; nil for the system's
	Probe   Probe          // nil for none; see Watch

	MaxConnections    int // per backend: busy, idle and connecting; streams aside
	MaxOpenRequests   int // per backend: running and waiting; streams aside
	MaxStreams        int // per backend
	MaxIdle           int // in all; 0 turns reuse off
	MaxIdlePerBackend int

	QueueTimeout   time.Duration
	ConnectTimeout time.Duration
	StallTimeout   time.Duration // waiting on a backend with no progress
	StreamTimeout  time.Duration // silence on a detached connection
	IdleTimeout    time.Duration
	MaxLifetime    time.Duration
}

// Host is what a Pool takes from its server.
type Host struct {
	Name     string // the server_name label
	Metrics  *metrics.Set
	Logger   *slog.Logger // hears of each change in a backend's State
	Draining func() bool  // see Conn.OutlastDrain
}

// Pool hands out connections to a set of backends. It is safe for concurrent use.
type Pool struct {
	// Immutable.
	log           *slog.Logger
	draining      func() bool
	meters        poolMeters
	lookup        func(ctx context.Context, network, host string) ([]netip.Addr, error)
	probeInterval time.Duration
	epoch         time.Time
	life          context.Context // ends at Close
	endLife       context.CancelFunc

	// configuring is held around mu while backends come and go, so that their
	// metrics are registered in the same order.
	configuring sync.Mutex

	// Written under mu, and read without it.
	setup    atomic.Pointer[setup]
	queued   count             // the length of queue
	bindings [boundHints]count // see mayBeBound

	mu       sync.Mutex // released through unlock; guards the rest
	queue    list.List  // of *waiter, oldest first
	conns    map[*Conn]struct{}
	bound    map[Client]*Conn // lent or idle
	retired  []*Conn          // for unlock to close
	sweeping bool
}

// A setup is the options and backends in force. They are replaced, never changed.
type setup struct {
	Options
	backends []*backend // empty once closed

	_    [cacheLine]byte
	last atomic.Int32 // the backend last chosen; a search starts after it, so that equals take turns
}

// New returns a Pool with no connections.
func New(opts Options, host Host) *Pool {
	p := &Pool{
		log:           host.Logger,
		draining:      host.Draining,
		lookup:        net.DefaultResolver.LookupNetIP,
		epoch:         time.Now(),
		conns:         map[*Conn]struct{}{},
		bound:         map[Client]*Conn{},
		probeInterval: probeInterval,
	}
	p.life, p.endLife = context.WithCancel(context.Background())
	p.setup.Store(new(setup))
	p.meters = newPoolMeters(p, host.Metrics, host.Name)
	p.Reconfigure(opts)
	return p
}

// Reconfigure puts opts in force. Requests in flight finish, even on a backend
// that has been removed or beyond a limit that has been lowered.
func (p *Pool) Reconfigure(opts Options) {
	p.configuring.Lock()
	defer p.configuring.Unlock()
	if p.life.Err() != nil {
		return
	}
	old := p.setup.Load().backends
	next := make([]*backend, len(opts.Targets))
	for i, target := range opts.Targets {
		if j := slices.IndexFunc(old, func(b *backend) bool { return b.target == target }); j >= 0 {
			next[i] = old[j]
		} else {
			next[i] = newBackend(p, target)
		}
	}
	p.install(opts, next)
}

// install replaces the options and backends. The caller holds p.configuring.
func (p *Pool) install(opts Options, next []*backend) {
	s := &setup{Options: opts, backends: next}
	s.last.Store(-1)
	p.mu.Lock()
	removed := slices.DeleteFunc(slices.Clone(p.setup.Swap(s).backends), func(b *backend) bool { return slices.Contains(next, b) })
	for _, b := range removed {
		b.removed.Store(true)
		for p.retireSpare(b) {
		}
	}
	for _, b := range next {
		if opts.Probe == nil {
			b.amend(func(h *health) { h.probes = probeRecord{} })
		}
	}
	p.dispatch(p.now())
	p.unlock()
	for _, b := range removed {
		b.meters.unregister()
	}
}

// Close closes every connection, fails the requests that hold or await one with
// ErrClosed, and unregisters the metrics.
func (p *Pool) Close() {
	p.configuring.Lock()
	defer p.configuring.Unlock()
	if p.life.Err() != nil {
		return
	}
	p.endLife()
	p.install(*p.options(), nil)
	p.meters.unregister()

	p.mu.Lock()
	defer p.unlock()
	for c := range p.conns {
		c.mu.Lock()
		p.abort(c, ErrClosed, closedCancelled)
		c.mu.Unlock()
	}
}

func (p *Pool) options() *Options { return &p.setup.Load().Options }

// unlock releases p.mu and then closes the connections retired under it, so that
// no request waits for another's close.
func (p *Pool) unlock() {
	retired := p.retired
	p.retired = nil
	p.mu.Unlock()
	for _, c := range retired {
		c.closeSocket()
	}
}

// instant is a time on the monotonic clock, counted from the Pool's creation.
type instant = time.Duration

func (p *Pool) now() instant { return time.Since(p.epoch) }

// reached reports whether n is at or past a limit that is on.
func reached[T int | time.Duration](n, limit T) bool { return limit > 0 && n >= limit }
