package reactor

import (
	"errors"
	"net"
	"os"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/proxyproto"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

var errUntrusted = errors.New("the peer is not among those trusted to send a PROXY header")

// proxied is the state of a connection that begins with a PROXY header. Until that
// has come the client is unknown, so neither the quotas nor the observer hear of it.
type proxied struct {
	parser *proxyproto.Parser // runner only; nil once the header has come
	due    time.Duration      // when it must have
	timer  *time.Timer        // gives the connection a turn then

	remote, local atomic.Pointer[net.TCPAddr] // nil unless the header gave them
}

// expectHeader prepares a connection that is not yet open.
func (c *Conn) expectHeader(limit time.Duration) {
	c.proxied = &proxied{parser: new(proxyproto.Parser), due: clock.After(clock.Now(), limit)}
	c.proxied.timer = time.AfterFunc(clock.Never, c.Wake)
	// The listener's own connection would give handlers the balancer's address.
	switch w := c.wrapped(); {
	case w == nil || c.TLS() != nil:
	case w.secure != nil:
		c.transport.user = proxiedTLS{w.Conn, w.secure, c}
	default:
		c.transport.user = c
	}
}

// proxiedTLS is a listener's own TLS connection, with the addresses from the header.
type proxiedTLS struct {
	net.Conn
	handshaker
	conn *Conn
}

func (p proxiedTLS) RemoteAddr() net.Addr { return p.conn.RemoteAddr() }
func (p proxiedTLS) LocalAddr() net.Addr  { return p.conn.LocalAddr() }

// awaitHeader starts the wait of a connection that has just opened, or closes it if
// its peer may not send a header.
func (c *Conn) awaitHeader(trusted *proxyproto.Peers) bool {
	if !trusted.Contains(c.RemoteAddr()) {
		c.loop.reactor.config.Log.Failed("connection turned away", c, errUntrusted)
		c.CloseFor(stats.Rejected)
		return false
	}
	if p := c.proxied; p.due != clock.Never {
		p.timer.Reset(p.due - clock.Now())
	}
	return true
}

// Identify reads the PROXY header, if the connection still owes one. It returns
// Running once the client is known, and otherwise the state that the turn ends in.
func (t *Turn) Identify() State {
	c := t.Conn
	if !c.flags.has(anonymous) {
		return Running
	}
	config, now := &c.loop.reactor.config, clock.Now()
	header, err := t.readHeader()
	why := stats.ProtocolError
	switch drainedAt := config.Drain.ClosingSince(); {
	case err == nil:
		c.identify(header)
		t.SawInput = false
		return Running
	case !socket.WouldBlock(err):
		if !errors.Is(err, proxyproto.ErrMissing) && !errors.Is(err, proxyproto.ErrMalformed) && !errors.Is(err, proxyproto.ErrTooLong) {
			why = stats.Client
		}
	case c.Dismissed() != stats.None:
		return t.Drop(c.Dismissed())
	case drainedAt != 0 && now-drainedAt >= handshakeGrace: // a trickle is never dismissed
		return t.Drop(stats.Shutdown)
	case now >= c.proxied.due:
		why, err = stats.ReadTimeout, os.ErrDeadlineExceeded
	default:
		return Fresh
	}
	config.Log.Failed("cannot read the PROXY header", c, err)
	return t.Drop(why)
}

// readHeader takes no byte past the header, so whatever follows needs no buffer.
func (t *Turn) readHeader() (proxyproto.Header, error) {
	var scratch buffer.Buffer
	defer scratch.Release()
	parser, read := t.Conn.proxied.parser, t.readSocket
	if w := t.Conn.wrapped(); w != nil {
		read = w.readBeneathTLS
	}
	for room := scratch.Spare(); parser.Need() > 0; {
		n, err := read(room[:min(len(room), parser.Need())])
		if err == nil {
			err = parser.Feed(room[:n])
		}
		if err != nil {
			return proxyproto.Header{}, err
		}
	}
	return parser.Header()
}

func (c *Conn) identify(header proxyproto.Header) {
	p := c.proxied
	p.timer.Stop()
	if p.parser = nil; header.Source.IsValid() {
		p.remote.Store(net.TCPAddrFromAddrPort(header.Source))
		p.local.Store(net.TCPAddrFromAddrPort(header.Destination))
	}
	c.introduce()
}
