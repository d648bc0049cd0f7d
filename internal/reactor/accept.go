package reactor

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/failure"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/tlsbridge"
)

const (
	// A listener looks whether its owner has closed it, of which epoll says nothing,
	// at intervals that grow from closeCheck to quietCheck while no one connects.
	closeCheck = 100 * time.Millisecond
	quietCheck = time.Second

	// usualBacklog is Linux's default bound on an accept queue.
	usualBacklog = 4096

	// A listener whose queue cannot be seen is taken to have none once Accept has
	// blocked for queueQuiet. A shutdown waits no more than queuePatience for that.
	queueQuiet    = 20 * time.Millisecond
	queuePatience = time.Second
)

// A listener turns one net.Listener's connections into the reactor's. It runs on
// the goroutine that called Accept.
type listener struct {
	net.Listener
	reactor *Reactor
	addr    net.Addr
	tls     *tls.Config // or nil

	exhausted bool          // the last accept failed for lack of descriptors
	backoff   time.Duration // the pause after the last accept, if it failed otherwise
	rush      rush
	explained bool // the log says why its connections are wrapped
}

// Accept takes connections from ln, with TLS if config is not nil. It returns nil
// once ln has been closed, by its owner or by a drain, and the error if ln fails for good.
func (r *Reactor) Accept(ln net.Listener, config *tls.Config) error {
	if inner, own := tlsbridge.OpenListener(ln); config == nil && own != nil && socket.IsPlain(inner) {
		ln, config = inner, own
	}
	err := r.join()
	if err == nil {
		defer r.leave()
		err = (&listener{Listener: ln, reactor: r, addr: ln.Addr(), tls: config}).run()
	} else if errors.Is(err, net.ErrClosed) {
		_ = ln.Close()
	}
	if isClosedListener(err) {
		return nil
	}
	return err
}

func (l *listener) run() error {
	if raw := socket.NewListener(l.Listener, l.keepAlive()); raw != nil {
		return l.runPolled(raw)
	}
	return l.runWrapped()
}

func (l *listener) isUnix() bool {
	_, is := l.addr.(*net.UnixAddr)
	return is
}

// keepAlive finds a dead peer within two minutes by default, without probing the
// many idle connections that their client will close before then.
func (l *listener) keepAlive() net.KeepAliveConfig {
	probes, chosen := socket.ChosenKeepAlive(l.Listener)
	if !chosen {
		probes = net.KeepAliveConfig{Enable: true, Idle: time.Minute, Interval: 15 * time.Second, Count: 4}
	}
	if config := &l.reactor.config; config.KeepAlive {
		probes.Enable, probes.Idle = true, cmp.Or(max(config.KeepAliveIdle, 0), probes.Idle)
	}
	return probes
}

// runPolled learns that a newcomer is waiting before it accepts, so the ceiling
// is never passed and nothing is evicted for nobody.
func (l *listener) runPolled(raw *socket.Listener) error {
	if err := l.reactor.startPolling(); err != nil {
		return err
	}
	p, err := poller.Open()
	if err != nil {
		return err
	}
	defer p.Close()
	defer l.rush.done.Wait()
	if err := raw.Control(p.WatchListener); err != nil {
		return err
	}
	stopping := l.reactor.config.Drain.Stopping
	defer context.AfterFunc(stopping, p.Interrupt)()
	closed := func() bool { return raw.Control(func(int) error { return nil }) != nil }

	for interval, check := closeCheck, time.Now().Add(closeCheck); stopping.Err() == nil; {
		switch {
		case p.Await(check):
			if err := l.acceptPolled(raw, closed); err != nil {
				return err
			}
			l.callForHelp(raw)
			interval = closeCheck
		case closed():
			return nil
		default:
			check, interval = time.Now().Add(interval), min(interval+closeCheck, quietCheck)
		}
	}

	// Closing resets every connection in the queue, whose clients believe that they
	// are connected. Those there now are owed room, and later ones get any that
	// is free.
	defer l.Close()
	owed := raw.Waiting(usualBacklog)
	for n := 0; n < owed+usualBacklog && p.Poll(func([]poller.Event) {}) > 0; n++ {
		if err := l.acceptPolled(raw, func() bool { return n >= owed || closed() }); err != nil {
			return err
		}
	}
	return nil
}

func (l *listener) acceptPolled(raw *socket.Listener, giveUp func() bool) error {
	ceiling := &l.reactor.ceiling
	if !ceiling.reserve(giveUp) {
		return net.ErrClosed
	}
	releases := ceiling.releases.Load()
	if err := l.acceptReserved(raw); err != nil {
		return l.survive(err, releases)
	}
	l.exhausted, l.backoff = false, 0
	return nil
}

// acceptReserved takes a connection for which room has been reserved, or gives that back.
func (l *listener) acceptReserved(raw *socket.Listener) error {
	fd, peer, err := raw.Accept()
	if err != nil {
		l.reactor.ceiling.giveBack()
		return err
	}
	c := l.newConn(nil)
	c.fd.Init(fd)
	c.setPeer(peer)
	c.open()
	return nil
}

// runWrapped cannot see the queue, so it accepts one newcomer and holds it
// unserved until there is room.
func (l *listener) runWrapped() error {
	var acceptingSince atomic.Int64 // an instant, or 0 between calls of Accept
	defer context.AfterFunc(l.reactor.config.Drain.Stopping, func() { l.closeWhenQuiet(&acceptingSince) })()
	for {
		releases := l.reactor.ceiling.releases.Load()
		acceptingSince.Store(int64(clock.Now()))
		nc, err := l.Accept()
		acceptingSince.Store(0)
		switch {
		case err != nil:
			if err := l.survive(err, releases); err != nil {
				if l.reactor.config.Drain.Stopping.Err() != nil {
					return nil // it failed because it was closed, whatever it calls that
				}
				return err
			}
		case l.reactor.ceiling.reserve(func() bool { return false }):
			l.exhausted, l.backoff = false, 0
			l.newConn(nc).open()
		default:
			_ = nc.Close()
			return nil
		}
	}
}

func (l *listener) closeWhenQuiet(acceptingSince *atomic.Int64) {
	defer l.Close()
	for limit := clock.Now() + queuePatience; clock.Now() < limit && l.reactor.config.Drain.Forced.Err() == nil; {
		if since := time.Duration(acceptingSince.Load()); since != 0 && clock.Now()-since >= queueQuiet {
			// Once more, in case a connection came just as the shutdown began.
			if time.Sleep(queueQuiet); acceptingSince.Load() == int64(since) {
				return
			}
		}
		time.Sleep(queueQuiet / 4)
	}
}

// survive deals with a failed accept, and returns the error if it is final.
// releases is the count of connections closed before the attempt.
func (l *listener) survive(err error, releases uint64) error {
	r := l.reactor
	switch {
	case r.config.Drain.Forced.Err() != nil:
		return net.ErrClosed
	case socket.WouldBlock(err):
	case isExhaustion(err):
		r.config.Log.Warn("out of descriptors or memory; making room for new connections", "error", err)
		r.ceiling.makeRoom(releases, &l.exhausted)
	case failure.IsTimeout(err) || socket.IsPassing(err):
		if l.backoff == closeCheck && r.config.Drain.Stopping.Err() != nil {
			return net.ErrClosed // the queue cannot be emptied
		}
		r.config.Log.Warn("accept failed; trying again", "error", err)
		l.backoff = min(max(2*l.backoff, time.Millisecond), closeCheck)
		time.Sleep(l.backoff)
	default:
		return err
	}
	return nil
}

func isExhaustion(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return errno == syscall.EMFILE || errno == syscall.ENFILE || errno == syscall.ENOBUFS || errno == syscall.ENOMEM
}

// isClosedListener goes by the text too, as fasthttp does, because that is all
// that in-memory listeners share with net.ErrClosed.
func isClosedListener(err error) bool {
	return err == nil || errors.Is(err, io.EOF) || strings.Contains(err.Error(), net.ErrClosed.Error())
}

var lastConnID atomic.Uint64

// newConn returns a connection that is not yet open, on nc or, if that is nil, on
// a descriptor that the caller supplies.
func (l *listener) newConn(nc net.Conn) *Conn {
	id := lastConnID.Add(1)
	loops := l.reactor.loops
	c := &Conn{id: id, listener: l, loop: loops[l.reactor.ceiling.next.Add(1)%uint32(len(loops))]}
	if l.isUnix() {
		c.flags.set(readsStopShort)
	}
	if nc == nil && l.tls == nil {
		return c
	}
	c.transport = &transport{user: nc}
	if nc != nil {
		c.transport.wrapped = newWrapped(c, nc)
		c.transport.wrapped.adopt()
	}
	if l.tls != nil {
		c.transport.addTLS(c, l.tls)
	}
	if config := &l.reactor.config; config.KeepAlive && nc != nil {
		enableKeepAlive(c.wrapped().beneathTLS(), config.KeepAliveIdle)
	}
	return c
}

func enableKeepAlive(nc net.Conn, period time.Duration) {
	if tcp, ok := nc.(interface {
		SetKeepAlive(bool) error
		SetKeepAlivePeriod(time.Duration) error
	}); ok {
		if _ = tcp.SetKeepAlive(true); period > 0 {
			_ = tcp.SetKeepAlivePeriod(period)
		}
	}
}
