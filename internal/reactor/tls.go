package reactor

import (
	"crypto/tls"
	"errors"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/stats"
	"github.com/fastserve/fastserve/internal/tlsbridge"
)

// handshakeRecord is the first byte of every TLS connection (RFC 8446, section 5.1).
const handshakeRecord = 0x16

// handshakeGrace is the time that a shutdown allows a handshake or a PROXY header. It
// covers a few round trips and a lost packet. No request has been accepted yet.
const handshakeGrace = 3 * time.Second

// ErrNotTLS is the error of a handshake with a client that speaks something else.
var ErrNotTLS = errors.New("plain text on a TLS port")

func (t *transport) addTLS(c *Conn, config *tls.Config) {
	t.records = &recordConn{Conn: c}
	t.tls = tls.Server(t.records, config)
	t.user = t.tls
}

// A recordConn carries TLS records. It blocks, as the handshake and hijackers
// need, except while a turn polls it or a Sender queues for it.
type recordConn struct {
	*Conn
	turn      atomic.Pointer[Turn]
	sender    atomic.Pointer[Sender]
	keys      tlsbridge.Keys
	owesFirst bool // the first byte was taken to recognise TLS, and is owed
}

// poll reads plaintext without blocking. crypto/tls keeps part of a record across
// a temporary error, and asks for more only when it has no whole one left. So
// after socket.ErrWouldBlock nothing is stranded, and the connection can be parked.
func (r *recordConn) poll(t *Turn, secure *tls.Conn, p []byte) (int, error) {
	r.turn.Store(t)
	defer r.turn.Store(nil)
	return secure.Read(p)
}

func (r *recordConn) Read(p []byte) (int, error) {
	if r.owesFirst && len(p) > 0 {
		r.owesFirst, p[0] = false, handshakeRecord
		return 1, nil
	}
	if t := r.turn.Load(); t != nil {
		return t.readSocket(p)
	}
	return r.Conn.Read(p)
}

func (r *recordConn) Write(p []byte) (int, error) {
	if s := r.sender.Load(); s != nil {
		return s.enqueue(p)
	}
	return r.Conn.Write(p)
}

// NeedsHandshake reports whether the connection has TLS that is not yet set up.
func (c *Conn) NeedsHandshake() bool { return c.IsTLS() && !c.transport.secured }

// Handshake secures the connection, and returns the protocol that ALPN chose. Until
// the client's first byte it returns socket.ErrWouldBlock, so the connection holds
// no goroutine and can be evicted.
func (t *Turn) Handshake() (protocol string, err error) {
	c, tr := t.Conn, t.Conn.transport
	if tr.tls != nil {
		err = t.shakeHands()
	} else {
		err = tr.wrapped.handshaken()
	}
	if err != nil {
		return "", err
	}
	tr.secured = true
	c.Reprieve()
	t.Recheck()
	return tr.user.(handshaker).ConnectionState().NegotiatedProtocol, nil
}

func (t *Turn) shakeHands() error {
	c, first := t.Conn, make([]byte, 1)
	if _, err := t.readSocket(first); err != nil {
		return err
	} else if first[0] != handshakeRecord {
		return ErrNotTLS
	}
	c.transport.records.owesFirst = true
	if limit := c.loop.reactor.limits.Load().Handshake; limit > 0 {
		_ = c.SetDeadline(clock.Time(clock.Now()).Add(limit))
		defer c.ClearDeadlines()
	}
	var over atomic.Bool
	defer over.Store(true)
	defer c.loop.reactor.config.Drain.AfterStopping(c.id, func() {
		time.AfterFunc(handshakeGrace, func() {
			if !over.Load() {
				c.CloseFor(stats.Shutdown)
			}
		})
	})()
	defer tlsbridge.Trim(c.transport.tls, true)
	err := c.transport.tls.Handshake()
	if err == nil {
		c.transport.records.keys.Start(c.transport.tls)
	}
	return err
}
