package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"time"
)

// addressTTL is how long a name's addresses are used before the next new
// connection resolves it again, and how long one that failed is tried last.
const addressTTL = 5 * time.Second

// maxDialPause is the longest wait between attempts on a Unix socket that is busy.
const maxDialPause = 50 * time.Millisecond

// ConnectError is the failure of an attempt to connect to a backend.
type ConnectError struct {
	Backend string // its URL, or unix:PATH
	Err     error
}

func (e *ConnectError) Error() string { return "connecting to " + e.Backend + ": " + e.Err.Error() }
func (e *ConnectError) Unwrap() error { return e.Err }

// open makes a connection for a place, or vacates the place. Unless it is a stream's, it
// is counted in backend.pooled already. A client that leaves does not cut the attempt
// short, or a backend that never answers would never be marked down.
func (p *Pool) open(ctx context.Context, pl place, claim *Claim) (*Conn, error) {
	b, began := pl.backend, p.now()
	c, err := p.dial(ctx, b, pl.opts)

	p.judge(b, err, func(h *health, now instant) {
		switch {
		case p.life.Err() != nil:
			if c != nil {
				c.mu.Lock()
				p.retire(c, closedCancelled)
				c.mu.Unlock()
			}
			c, err = nil, ErrClosed
		case err == nil:
			h.reached()
			b.meters.opened.Inc()
			c.openedAt, c.trial = now, pl.trial && h.down()
			c.lend(claim, now)
			p.adopt(c)
		case ctx.Err() == nil:
			b.meters.connectFailures.Inc()
			h.markDown(Unreachable, began, now)
		}
		if err != nil && !claim.Stream {
			b.pooled.add(-1)
		}
	})
	if err != nil {
		p.vacate(b, claim.Stream)
	}
	return c, err
}

func (p *Pool) dial(ctx context.Context, b *backend, opts *Options) (*Conn, error) {
	if opts.ConnectTimeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, opts.ConnectTimeout)
		defer cancel()
	}
	connect := p.dialHost
	if b.target.Path != "" {
		connect = p.dialPath
	}
	c, err := connect(ctx, b, opts)
	if err == nil {
		return c, nil
	}
	if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() {
		err = fmt.Errorf("%w: %w", ErrTimeout, err)
	}
	return nil, &ConnectError{b.name, err}
}

// dialPath connects to a Unix socket. Where TCP would wait for room in a full accept
// queue, Linux fails such a connect at once, so it is tried until there is some.
func (p *Pool) dialPath(ctx context.Context, b *backend, opts *Options) (*Conn, error) {
	for pause := time.Millisecond; ; pause = min(2*pause, maxDialPause) {
		conn, err := new(net.Dialer).DialUnix(ctx, "unix", nil, &net.UnixAddr{Net: "unix", Name: b.target.Path})
		if err == nil {
			return p.newConn(ctx, b, opts, conn)
		}
		if !errors.Is(err, syscall.EAGAIN) {
			return nil, err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil, fmt.Errorf("its accept queue is full: %w", ctx.Err())
		}
	}
}

func (p *Pool) dialHost(ctx context.Context, b *backend, opts *Options) (*Conn, error) {
	addrs, err := p.addresses(ctx, b)
	for i, addr := range addrs {
		var c *Conn
		if c, err = p.dialAddress(ctx, b, opts, addr, len(addrs)-i); err == nil {
			return c, nil
		}
		if ctx.Err() != nil {
			break
		}
		b.addrs.demote(addr, p.now())
	}
	return nil, err
}

// dialAddress connects to one address in its share of the time left, so that one
// that never answers leaves time for those after it.
func (p *Pool) dialAddress(ctx context.Context, b *backend, opts *Options, addr netip.Addr, addrsLeft int) (*Conn, error) {
	if deadline, ok := ctx.Deadline(); ok && addrsLeft > 1 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
		defer cancel()
	}
	tcp, err := new(net.Dialer).DialTCP(ctx, "tcp", netip.AddrPort{}, netip.AddrPortFrom(addr, b.target.Port))
	if err != nil {
		return nil, err
	}
	return p.newConn(ctx, b, opts, tcp)
}

// netSocket is a *net.TCPConn or a *net.UnixConn.
type netSocket interface {
	net.Conn
	syscall.Conn
	CloseWrite() error
}

// newConn takes conn over, and closes it on failure.
func (p *Pool) newConn(ctx context.Context, b *backend, opts *Options, conn netSocket) (*Conn, error) {
	socket, err := newStreamSocket(conn, b.target.TLS)
	c := &Conn{pool: p, backend: b, socket: socket, wire: socket, jitter: rand.Float64() / 10}
	if err == nil && b.target.TLS {
		secure := tls.Client(socket, &tls.Config{
			ServerName:         b.target.Host,
			RootCAs:            opts.Roots,
			NextProtos:         []string{"http/1.1"},
			ClientSessionCache: b.sessions,
		})
		c.wire, err = secure, secure.HandshakeContext(ctx)
	}
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return c, nil
}

// addresses returns the backend's addresses in the order to try them.
func (p *Pool) addresses(ctx context.Context, b *backend) ([]netip.Addr, error) {
	if addr, err := netip.ParseAddr(b.target.Host); err == nil {
		return []netip.Addr{addr}, nil
	}
	var err error
	if b.addrs.dueForLookup(p.now()) {
		// A resolver that hangs must leave time to try the addresses last known.
		if deadline, ok := ctx.Deadline(); ok && b.addrs.known() {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, time.Until(deadline)/2)
			defer cancel()
		}
		var found []netip.Addr
		if found, err = p.lookup(ctx, "ip", b.target.Host); err == nil {
			b.addrs.replace(found, p.now())
		}
	}
	if addrs := b.addrs.inTurn(p.now()); len(addrs) > 0 {
		return addrs, nil
	}
	if err == nil {
		err = errors.New("the name has no addresses")
	}
	return nil, err
}

// addressBook spreads a backend's connections over the addresses of its name.
type addressBook struct {
	mu        sync.Mutex // guards the rest
	addrs     []netip.Addr
	freshTill instant
	lastTill  map[netip.Addr]instant // those to try last, and until when
	turn      uint
}

func (a *addressBook) known() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return len(a.addrs) > 0
}

// dueForLookup reports whether the caller should resolve the name. While it does,
// others go on with the addresses last known.
func (a *addressBook) dueForLookup(now instant) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.addrs) > 0 && now < a.freshTill {
		return false
	}
	a.freshTill = now + addressTTL
	return true
}

func (a *addressBook) replace(found []netip.Addr, now instant) {
	addrs := make([]netip.Addr, len(found))
	for i, addr := range found {
		addrs[i] = addr.Unmap()
	}
	// Name servers rotate their answers, which could cancel the rotation here.
	slices.SortFunc(addrs, netip.Addr.Compare)

	a.mu.Lock()
	defer a.mu.Unlock()
	a.addrs, a.freshTill = slices.Compact(addrs), now+addressTTL
	for addr := range a.lastTill {
		if !slices.Contains(a.addrs, addr) {
			delete(a.lastTill, addr)
		}
	}
}

func (a *addressBook) demote(addr netip.Addr, now instant) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.lastTill == nil {
		a.lastTill = map[netip.Addr]instant{}
	}
	a.lastTill[addr] = now + addressTTL
}

// inTurn returns all the addresses, beginning with the next good one each time.
func (a *addressBook) inTurn(now instant) []netip.Addr {
	a.mu.Lock()
	defer a.mu.Unlock()
	var good, failed []netip.Addr
	for _, addr := range a.addrs {
		if now < a.lastTill[addr] {
			failed = append(failed, addr)
		} else {
			good = append(good, addr)
		}
	}
	if len(good) == 0 {
		good, failed = failed, nil
	}
	a.turn++
	first := a.turn % uint(max(len(good), 1))
	return slices.Concat(good[first:], good[:first], failed)
}
