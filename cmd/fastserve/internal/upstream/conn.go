package upstream

import (
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// longAgo is a deadline that has passed.
var longAgo = time.Unix(1, 0)

// Conn is a connection to a backend, lent to one request. One goroutine may read
// it while another writes. It needs no deadlines: the Pool fails a Read or Write
// with ErrTimeout, ErrCancelled or ErrClosed.
type Conn struct {
	// Immutable.
	pool     *Pool
	backend  *backend
	socket   *streamSocket
	wire     net.Conn // socket, or TLS over it
	openedAt instant
	jitter   float64 // the share taken off MaxLifetime

	waiting       atomic.Int32  // above 0 while the backend is what the request waits for
	progress      atomic.Uint32 // counts reads and writes
	dozing        atomic.Bool   // see Ask
	heard         atomic.Bool
	outlastsDrain atomic.Bool
	failure       atomic.Pointer[error]

	// The borrower's. Others may read them under mu while it is not lent.
	reused   bool
	idleFor  time.Duration // before this request
	answered bool          // it has carried a whole reply
	resting  bool          // see Reuse.Rest
	keepFor  time.Duration // how long its backend lets it idle; 0 if unknown
	trial    bool          // see place.trial
	stream   bool          // its place is a stream's

	// Written under Pool.mu.
	bound  bool // to client
	client Client
	free   chan struct{} // closes when a bound connection comes back; nil unless awaited

	mu           sync.Mutex // guards the rest; only the sweeper competes with the borrower for it
	lent         bool       // while it is bound, this changes under Pool.mu too
	closed       bool       // changes under Pool.mu too
	closeReason  closeReason
	seat         seat    // none for a stream
	since        instant // when it was last lent or given back
	done         <-chan struct{}
	doneSeen     bool          // by the last sweep
	aborted      chan struct{} // nil until Detach
	progressSeen uint32
	stalledSince instant
}

func (c *Conn) lockWithPool() {
	c.pool.mu.Lock()
	c.mu.Lock()
}

func (c *Conn) unlockWithPool() {
	c.mu.Unlock()
	c.pool.unlock()
}

func (c *Conn) lend(claim *Claim, now instant) {
	c.lent, c.stream, c.done = true, claim.Stream, claim.Done
	c.since, c.stalledSince = now, now
	c.doneSeen = false
}

func (c *Conn) lendAgain(claim *Claim, now instant) {
	c.reused, c.idleFor = true, max(now-c.since, 0)
	c.lend(claim, now)
}

func (c *Conn) endLoan(now instant) {
	c.outlastsDrain.Store(false)
	c.lent, c.done, c.since = false, nil, now
}

// Authority returns the backend's name as a Host header gives it.
func (c *Conn) Authority() string { return c.backend.authority }

// Backend returns the backend's URL, or unix:PATH. A pointer goes into an interface
// without allocating.
func (c *Conn) Backend() *string { return &c.backend.name }

// Reused reports whether the connection was open before this request wanted it.
func (c *Conn) Reused() bool { return c.reused }

// Heard reports whether the backend has sent anything to this request.
func (c *Conn) Heard() bool { return c.heard.Load() }

// Err returns the reason that the connection can no longer be read, if any.
func (c *Conn) Err() error {
	if err := c.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// fail records the first failure and returns it, so that an abort shows as its
// cause and not as a closed socket, or worse as the end of a reply.
func (c *Conn) fail(err error) error {
	c.failure.CompareAndSwap(nil, &err)
	return c.Err()
}

func (c *Conn) Read(p []byte) (int, error) {
	c.waiting.Add(1)
	n, err := c.wire.Read(p)
	c.waiting.Add(-1)
	if n > 0 {
		c.progress.Add(1)
		c.heard.Store(true)
	}
	if err != nil {
		err = c.fail(err)
	}
	return n, err
}

// Write sends p. Its failure leaves the connection readable: a backend may have
// answered before it stopped listening.
func (c *Conn) Write(p []byte) (int, error) {
	c.waiting.Add(1)
	n, err := c.wire.Write(p)
	c.waiting.Add(-1)
	c.progress.Add(1)
	if err != nil && c.Err() != nil {
		err = c.Err()
	}
	return n, err
}

// Ask is Write for a whole request. It may go on to doze until the reply begins
// to arrive, which spares the system call of a Read that finds nothing.
func (c *Conn) Ask(request []byte) (int, error) {
	if !c.reused || c.backend.target.TLS {
		return c.Write(request)
	}
	c.waiting.Add(1)
	c.dozing.Store(true)
	n := c.socket.sendAndAwait(request)
	if !c.dozing.Swap(false) {
		c.mu.Lock() // wakeIfDozing has set its deadline once this is held
		_ = c.socket.SetReadDeadline(time.Time{})
		c.mu.Unlock()
	}
	c.waiting.Add(-1)
	if n == len(request) {
		return n, nil
	}
	m, err := c.Write(request[n:])
	return n + m, err
}

// wakeIfDozing ends the doze of Ask, which only notices what arrives after it
// began: it would sleep through a close that came just before. The caller holds c.mu.
func (c *Conn) wakeIfDozing() {
	if c.dozing.CompareAndSwap(true, false) {
		_ = c.socket.SetReadDeadline(longAgo)
	}
}

// Excuse runs wait, which waits for the client. The backend is not timed out
// meanwhile, for it may need more of the request before it can answer.
func (c *Conn) Excuse(wait func()) {
	c.waiting.Add(-1) // offsets the one Read that may be blocked
	wait()
	c.progress.Add(1)
	c.waiting.Add(1)
}

// InterruptWrite makes a blocked Write fail, and runs wait, which must return
// once nothing writes any more.
func (c *Conn) InterruptWrite(wait func()) {
	_ = c.socket.SetWriteDeadline(longAgo)
	wait()
	_ = c.socket.SetWriteDeadline(time.Time{})
}

// CloseWrite tells the backend that nothing more will be sent.
func (c *Conn) CloseWrite() error {
	return c.wire.(interface{ CloseWrite() error }).CloseWrite()
}

// OutlastDrain says that from now on the Claim's Done also closes when a drain
// begins, and that this must not drop the connection.
func (c *Conn) OutlastDrain() { c.outlastsDrain.Store(true) }

// IgnoreDone leaves it to the borrower to watch the Claim's Done.
func (c *Conn) IgnoreDone() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.done = nil
}

// Detach makes the connection a stream: it frees its place in the pool, counts
// toward MaxStreams, and is timed by StreamTimeout. The channel closes if the Pool
// aborts it. With no room for a stream, Detach fails with ErrOverloaded and
// changes nothing.
func (c *Conn) Detach() (aborted <-chan struct{}, err error) {
	p, b := c.pool, c.backend
	c.lockWithPool()
	defer c.unlockWithPool()
	if c.closed {
		return nil, c.Err()
	}
	if !c.stream && !b.enter(p.options(), true) {
		p.meters.refusedStreamLimit.Inc()
		return nil, ErrOverloaded
	}
	if p.leavePool(c); !c.stream {
		c.stream = true
		b.running.add(-1)
		p.dispatch(p.now())
	}
	c.aborted = make(chan struct{})
	return c.aborted, nil
}

// arrival is what a look at a socket's input found.
type arrival uint8

const (
	nothing arrival = iota
	arrived         // bytes, a close or an error
	unknown         // the platform cannot look without reading
)

// silent reports whether nothing has come from the backend. Whatever comes
// between requests is a close, or bytes that would be taken for the next reply.
func (c *Conn) silent() bool {
	found := c.socket.peek()
	if found == unknown || found == arrived && c.backend.target.TLS {
		return c.staysSilent(time.Millisecond) // TLS may have records of its own to read
	}
	return found == nothing
}

func (c *Conn) staysSilent(d time.Duration) bool {
	// On a busy machine the deadline can pass before the read has looked.
	return c.readsNothingBy(time.Now().Add(d)) && c.socket.peek() != arrived
}

// holdsInput reports whether TLS has read ahead to something that no look at the
// socket would find. It makes no system call.
func (c *Conn) holdsInput() bool { return !c.readsNothingBy(longAgo) }

func (c *Conn) readsNothingBy(deadline time.Time) bool {
	_ = c.socket.SetReadDeadline(deadline)
	_, err := c.wire.Read(make([]byte, 1))
	_ = c.socket.SetReadDeadline(time.Time{})
	return errors.Is(err, os.ErrDeadlineExceeded)
}

func (c *Conn) closeSocket() {
	switch c.closeReason {
	case closedIdle, closedLifetime, closedSurplus:
		_ = c.wire.Close()
	default:
		// TLS would wait for room to say goodbye to a backend that is not reading.
		_ = c.socket.Close()
	}
}
