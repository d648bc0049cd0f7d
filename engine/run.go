package engine

import (
	"errors"
	"io"
	"log/slog"
	"sync"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/internal/serve1"
	"github.com/fastserve/fastserve/internal/serve2"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

// run is the work of one of the reactor's runners: it gives each turn to the
// protocol that owns the connection.
func (s *Server) run(r *reactor.Runner) {
	// standby is lent to each connection that has no owner, so that a batch of quick
	// HTTP/1 requests is served from one warm session.
	var standby, serving *serve1.Session
	defer func() {
		if serving != nil { // user code panicked, or called runtime.Goexit
			serving.Crash(slog.AnyValue(recover()))
		}
	}()
	replace := func(next *serve1.Session) {
		if standby != nil && standby != next {
			s.http1.Put(standby)
		}
		standby = next
	}
	for r.Next(asOwner(standby)) {
		t := &r.Turn
		if conn, ok := t.Owner.(*serve2.Conn); ok {
			replace(nil) // which a handler that blocks would keep for nothing
			conn.Serve(t)
			continue
		}
		if t.Requests == 0 && !s.greet(t) {
			continue
		}
		if serving, _ = t.Owner.(*serve1.Session); serving == nil {
			serving = s.http1.Get()
			t.Own(serving)
		}
		if serving.Serve(t) {
			replace(serving)
		} else if serving == standby {
			standby = nil
		}
		serving = nil
	}
	replace(nil)
}

func asOwner(s *serve1.Session) reactor.Owner {
	if s == nil {
		return nil
	}
	return s
}

// greet deals with a connection that has had no request yet. It reports true if
// HTTP/1 is to have the turn, and otherwise has ended it.
func (s *Server) greet(t *reactor.Turn) bool {
	next := t.Identify()
	switch c := t.Conn; {
	case next != reactor.Running:
	case c.Dismissed() == stats.Rejected:
		next = s.http1.TurnAway(t)
	case !c.NeedsHandshake():
		return true
	default:
		protocol, err := t.Handshake()
		if err == nil {
			return s.choose(t, protocol)
		}
		next = s.failedHandshake(t, err)
	}
	t.End(next, clock.Now(), false)
	return false
}

// choose is greet for a connection whose handshake has settled on a protocol.
func (s *Server) choose(t *reactor.Turn, protocol string) (http1 bool) {
	t.Queued = clock.Now() // the handshake was no wait for a runner
	switch handler := bridge.NextProto(s.host.Base, protocol); {
	case protocol == "h2" && s.fixed.http2:
		s.http2.Start(t, buffer.Buffer{})
	case handler != nil:
		s.serveProtocol(t, handler)
	default:
		return true
	}
	return false
}

func (s *Server) failedHandshake(t *reactor.Turn, err error) reactor.State {
	switch c := t.Conn; {
	case socket.WouldBlock(err) && c.Dismissed() != stats.None:
		return t.Shut(c.Dismissed(), reactor.NoInput)
	case socket.WouldBlock(err):
		return reactor.Fresh
	case errors.Is(err, reactor.ErrNotTLS):
		c.Stats().ProtocolError(fasthttp.StatusBadRequest)
		return serve1.Say(t, s.notTLS(), stats.HandshakeError)
	case err == io.EOF: //nolint:errorlint // readers return it bare
		return t.Drop(stats.Client)
	default:
		s.host.Log.Failed("TLS handshake failed", c, err)
		return t.Shut(stats.HandshakeError, reactor.MaybeInput) // so that the alert arrives
	}
}

func (s *Server) notTLS() []byte {
	return s.http1.Canned(fasthttp.StatusBadRequest, "This port expects HTTPS, and the client sent plain HTTP.\n")
}

// serveProtocol gives the connection to a handler from fasthttp.Server.NextProto.
func (s *Server) serveProtocol(t *reactor.Turn, handler fasthttp.ServeHandler) {
	c, log := t.Conn, s.host.Log
	h := t.Hijack(new(buffer.Buffer), new(sync.Mutex), func() {})
	defer func() {
		_ = h.Close()
		if hook := s.host.Base.ConnState; hook != nil {
			log.Contain(c, func() { hook(c.User(), fasthttp.StateClosed) })
		}
	}()
	log.Contain(c, func() {
		if err := handler(c.User()); err != nil {
			log.Failed("protocol handler failed", c, err)
		}
	})
}
