// Package reactor decides when a connection runs and when it ends. It accepts
// connections, watches them from event loops, gives each ready one a turn on a
// runner, keeps them under the ceiling, and closes them without losing what was sent.
//
// It knows no HTTP. What happens in a turn is up to [Config.Serve], and what a
// connection keeps between turns is its [Owner].
package reactor

import (
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/internal/drain"
	"github.com/fastserve/fastserve/internal/failure"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/proxyproto"
	"github.com/fastserve/fastserve/internal/stats"
)

// Config is what a reactor is given for its whole life.
type Config struct {
	Shards stats.Shards // one for each loop
	Log    *failure.Log
	Drain  *drain.State

	// Serve is a runner's work: it calls [Runner.Next] until that reports false.
	Serve func(*Runner)
	// Observe, if not nil, is told of each connection's phases.
	Observe func(net.Conn, Phase)
	// Monitor runs on a goroutine of its own, from when the loops start until stop closes.
	Monitor func(stop <-chan struct{})
	// NotTLS returns what to say to a client that speaks something else on a TLS port.
	NotTLS func() []byte
	// GivesUp reports whether a write that holds memory, and has stalled for the
	// given time, must fail before its timeout. It is asked every StallCheck.
	GivesUp    func(stalled time.Duration) bool
	StallCheck time.Duration

	CancelOnDisconnect bool          // cancel an owner whose client leaves
	KeepAlive          bool          // turn TCP keep-alive on for wrapped connections too
	KeepAliveIdle      time.Duration // before the first probe; 0 is the default
	RunnerLife         time.Duration // of one that has nothing to do; 0 is the default
	Quotas             Quotas
}

// Limits are the settings that may change while a reactor runs. 0 is off.
type Limits struct {
	MaxConnections int
	Balancers      proxyproto.Peers // if there are any, each connection begins with a PROXY header

	FirstByte, Idle time.Duration // waiting for a first request, and for a later one
	Handshake       time.Duration // for TLS, and for a PROXY header
	WriteStall      time.Duration
}

// A Reactor is a server's loops and connections. It is safe for concurrent use.
type Reactor struct {
	config Config
	loops  []*loop

	// Read by every request, and seldom written.
	limits  atomic.Pointer[Limits]
	crowded atomic.Int32 // listeners with a newcomer waiting and nothing to evict
	byFD    poller.Index[Conn]

	_       [64]byte // keeps what follows off their cache lines
	ceiling ceiling
	quotas  quotas

	mu        sync.Mutex
	listeners int           // under mu: calls of Accept in progress
	stopSweep chan struct{} // under mu: not nil while the loops run
	polling   bool          // under mu: they have their pollers
}

// New returns a reactor whose loops start with its first listener. Call SetLimits
// before that.
func New(config Config) *Reactor {
	r := &Reactor{config: config}
	r.ceiling.reactor, r.ceiling.released, r.ceiling.queue = r, make(chan struct{}, 1), make(chan struct{}, 1)
	for i := range config.Shards {
		r.loops = append(r.loops, newLoop(r, &config.Shards[i]))
	}
	return r
}

// SetLimits changes the limits, for open connections too.
func (r *Reactor) SetLimits(limits Limits) { r.limits.Store(&limits) }

// Open returns the number of open connections.
func (r *Reactor) Open() int64 { return r.ceiling.reserved.Load() }

// Idle returns the number of connections that are waiting for a request.
func (r *Reactor) Idle() (n int64) {
	for _, l := range r.loops {
		l.mu.Lock()
		n += int64(l.table.Len(Idle) + l.table.Len(Fresh))
		l.mu.Unlock()
	}
	return n
}

// Listeners returns the number of calls of Accept in progress. Once the drain is
// stopping it can only fall.
func (r *Reactor) Listeners() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.listeners
}

// join counts a listener, and starts the loops if they are not running.
func (r *Reactor) join() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.config.Drain.Stopping.Err() != nil {
		return net.ErrClosed
	}
	if r.stopSweep == nil {
		for _, l := range r.loops {
			l.start()
		}
		r.stopSweep = make(chan struct{})
		go r.sweepUntil(r.stopSweep)
		go r.config.Monitor(r.stopSweep)
	}
	r.listeners++
	return nil
}

func (r *Reactor) leave() {
	r.mu.Lock()
	r.listeners--
	r.mu.Unlock()
	r.StopIfUnused()
}

// startPolling gives the loops their pollers, for a listener that has a socket to watch.
// Until then the reactor makes no system call, and can run under testing/synctest.
func (r *Reactor) startPolling() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.polling {
		return nil
	}
	pollers := make([]*poller.Poller, len(r.loops))
	for i := range pollers {
		p, err := poller.Open()
		if err != nil {
			for _, opened := range pollers[:i] {
				opened.Close()
			}
			return fmt.Errorf("engine: starting an event loop: %w", err)
		}
		pollers[i] = p
	}
	for i, l := range r.loops {
		l.poller.Store(pollers[i])
		go pollers[i].Run(l.dispatch)
	}
	r.polling = true
	return nil
}

// StopIfUnused ends the loops once no listener or connection is left, so that a
// server whose listener was simply closed leaks nothing.
func (r *Reactor) StopIfUnused() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopSweep == nil || r.listeners > 0 || r.Open() > 0 {
		return
	}
	close(r.stopSweep)
	r.stopSweep, r.polling = nil, false
	for _, l := range r.loops {
		l.stop()
	}
}

// WakeOwners gives a turn to every connection that has an owner, for it to notice a drain.
func (r *Reactor) WakeOwners() {
	for _, c := range r.find(func(c *Conn, _ State) bool { return c.owner != nil }) {
		c.Wake()
	}
}

// CloseAll closes every connection, and returns how many had work in flight.
func (r *Reactor) CloseAll() (cut int) {
	for _, c := range r.find(func(c *Conn, at State) bool {
		if c.owner != nil && c.owner.InFlight() || c.owner == nil && at == Ready && c.ending().stage == open {
			cut++
		}
		return true
	}) {
		c.CloseFor(stats.Forced)
	}
	return cut
}

// find returns the connections that match, which is asked under their loop's lock.
func (r *Reactor) find(match func(*Conn, State) bool) (found []*Conn) {
	for _, l := range r.loops {
		l.mu.Lock()
		for at := range Closed {
			for slot := range l.table.All(at) {
				if match(slot.Value, at) {
					found = append(found, slot.Value)
				}
			}
		}
		l.mu.Unlock()
	}
	return found
}
