package reactor

import (
	"crypto/tls"
	"log/slog"
	"net"
	"reflect"
	"runtime"

	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/tlsbridge"
)

// A wrapped connection is adopted if it is a plain socket, or crypto/tls on one. A
// loop then watches that socket, so no goroutine has to while the connection is parked.
// It remains the object that its listener made: handlers assert its type, and the
// listener may keep it and close it.

// adopt lets the loops watch the connection's socket, if they can.
func (w *wrapped) adopt() {
	l := w.conn.listener
	sock := socket.Borrow(w.beneathTLS())
	if sock == nil {
		l.reactor.config.Log.Contain(w.Conn, func() { l.explainWrapping(w.beneathTLS()) })
	} else if l.reactor.startPolling() == nil {
		w.sock = sock
	}
}

// beneathTLS returns the connection, less any crypto/tls that its listener put on it.
func (w *wrapped) beneathTLS() net.Conn {
	if secure, ok := w.Conn.(*tls.Conn); ok {
		return secure.NetConn()
	}
	return w.Conn
}

// watched reports whether it is enough to leave the waiting to a loop. A lingering
// connection does not qualify, as a hijacker may be blocked in a read of its own,
// behind which a runner would wait.
func (w *wrapped) watched() bool { return w.sock != nil && w.conn.ending().stage < lingering }

// fetchIfReady starts a read unless it is known that there is nothing to read. A
// listener's TLS has no way to read without blocking.
func (w *wrapped) fetchIfReady() {
	secure, ok := w.Conn.(*tls.Conn)
	if !ok || !w.watched() || !tlsbridge.Drained(secure) || !w.sock.Quiet() {
		w.arm()
	}
}

// WatchDeadline has the wait for input also end at a read deadline, or a close, that
// user code has applied to the listener's own connection. A loop sees neither.
func (c *Conn) WatchDeadline() {
	if w := c.wrapped(); w != nil && w.sock != nil && c.User() == w.Conn {
		w.arm()
	}
}

// explainWrapping says once why a listener's sockets are not on the event loops.
func (l *listener) explainWrapping(nc net.Conn) {
	_, tcp := l.addr.(*net.TCPAddr)
	if l.explained || runtime.GOOS != "linux" || !tcp && !l.isUnix() {
		return
	}
	l.explained = true
	log := l.reactor.config.Log
	for _, to := range []*slog.Logger{log.Logger, log.Alarm} {
		if to != nil {
			to.Warn("this listener hides its sockets from the event loops, so each connection costs a goroutine",
				"address", l.addr, "type", reflect.TypeOf(nc).String(),
				"remedy", "have Accept return a *net.TCPConn or *net.UnixConn; the engine has WithMaxConnections and WithProxyProtocol")
		}
	}
}
