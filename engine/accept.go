package engine

import (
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
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/socket"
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

// A listener turns one net.Listener's connections into the server's. It runs on
// the goroutine that called Serve.
type listener struct {
	net.Listener
	server *Server
	addr   net.Addr
	tls    *tls.Config // or nil

	exhausted bool // the last accept failed for lack of descriptors
}

func (l *listener) run() error {
	if raw := socket.NewListener(l.Listener, l.keepAlive()); raw != nil {
		return l.runPolled(raw)
	}
	return l.runForeign()
}

// keepAlive finds a dead peer within two minutes by default, without probing the
// many idle connections that their client will close before then.
func (l *listener) keepAlive() socket.KeepAlive {
	probes := socket.KeepAlive{Idle: time.Minute, Interval: 15 * time.Second, Count: 4}
	if base := l.server.base; base.TCPKeepalive && base.TCPKeepalivePeriod > 0 {
		probes.Idle = base.TCPKeepalivePeriod
	}
	return probes
}

// runPolled learns that a newcomer is waiting before it accepts, so the ceiling
// is never passed and nothing is evicted for nobody.
func (l *listener) runPolled(raw *socket.Listener) error {
	p, err := poller.Open()
	if err != nil {
		return err
	}
	defer p.Close()
	if err := raw.Control(p.WatchListener); err != nil {
		return err
	}
	stopping := l.server.drain.stopping
	defer context.AfterFunc(stopping, p.Interrupt)()
	closed := func() bool { return raw.Control(func(int) error { return nil }) != nil }

	for interval, check := closeCheck, time.Now().Add(closeCheck); stopping.Err() == nil; {
		switch {
		case p.Await(check):
			if err := l.acceptPolled(raw, closed); err != nil {
				return err
			}
			interval = closeCheck
		case closed():
			return nil
		default:
			check, interval = time.Now().Add(interval), min(interval+closeCheck, quietCheck)
		}
	}

	// Closing resets every connection in the queue, whose clients believe that they
	// are connected. Those there now are owed a place, and later ones get any that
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
	places := &l.server.places
	if !places.take(giveUp) {
		return net.ErrClosed
	}
	releases := places.releases.Load()
	fd, peer, err := raw.Accept()
	if err != nil {
		places.giveBack()
		return l.survive(err, releases)
	}
	c := l.newConn(nil)
	c.fd.Init(fd)
	c.setPeer(peer)
	c.open()
	return nil
}

// runForeign cannot see the queue, so it accepts one newcomer and holds it
// unserved until there is a place.
func (l *listener) runForeign() error {
	var acceptingSince atomic.Int64 // an instant, or 0 between calls of Accept
	defer context.AfterFunc(l.server.drain.stopping, func() { l.closeWhenQuiet(&acceptingSince) })()
	for {
		releases := l.server.places.releases.Load()
		acceptingSince.Store(int64(clock.Now()))
		nc, err := l.Accept()
		acceptingSince.Store(0)
		switch {
		case err != nil:
			if err := l.survive(err, releases); err != nil {
				if l.server.drain.stopping.Err() != nil {
					return nil // it failed because it was closed, whatever it calls that
				}
				return err
			}
		case l.server.places.take(func() bool { return false }):
			l.newConn(nc).open()
		default:
			_ = nc.Close()
			return nil
		}
	}
}

func (l *listener) closeWhenQuiet(acceptingSince *atomic.Int64) {
	defer l.Close()
	for limit := clock.Now() + queuePatience; clock.Now() < limit && l.server.drain.forced.Err() == nil; {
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
// releases is the count of places given up before the attempt.
func (l *listener) survive(err error, releases uint64) error {
	s := l.server
	switch {
	case s.drain.forced.Err() != nil:
		return net.ErrClosed
	case socket.WouldBlock(err):
	case isExhaustion(err):
		s.log.Warn("out of descriptors or memory; making room for new connections", "server", s.name, "error", err)
		s.places.makeRoom(releases, &l.exhausted)
	case isTimeout(err):
		s.log.Warn("accept timed out; trying again", "server", s.name, "error", err)
		time.Sleep(closeCheck)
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
func (l *listener) newConn(nc net.Conn) *conn {
	l.exhausted = false
	id := lastConnID.Add(1)
	loops := l.server.loops
	c := &conn{id: id, listener: l, loop: loops[l.server.places.next.Add(1)%uint32(len(loops))]}
	if nc == nil && l.tls == nil {
		return c
	}
	c.layers = &layers{user: nc}
	if nc != nil {
		c.layers.foreign = newForeign(c, nc)
	}
	if l.tls != nil {
		c.layers.addTLS(c, l.tls)
	}
	if l.server.base.TCPKeepalive && nc != nil {
		enableKeepAlive(nc, l.keepAlive().Idle)
	}
	return c
}

func enableKeepAlive(nc net.Conn, period time.Duration) {
	if tcp, ok := nc.(interface {
		SetKeepAlive(bool) error
		SetKeepAlivePeriod(time.Duration) error
	}); ok {
		_, _ = tcp.SetKeepAlive(true), tcp.SetKeepAlivePeriod(period)
	}
}
