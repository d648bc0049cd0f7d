package engine

import (
	"bytes"
	"math/rand/v2"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/stats"
	"github.com/fastserve/fastserve/lifecycle"
)

// unreadLimit is how much of a streamed body is skipped to keep the connection,
// when the handler has left it unread. It is the same in fasthttp and net/http.
const unreadLimit = 256 << 10

// advise decides whether this reply is the connection's last, and has it say so.
func (s *session) advise() {
	reply, base := &s.ctx.Response, s.server.base
	hijacked := s.ctx.Hijacked()
	if reply.Header.ConnectionClose() || s.conn.status.has(isClosed) {
		s.endWith(stats.Handler)
	}
	switch {
	case hijacked:
		if base.CloseOnShutdown && s.server.drain.since.Load() != 0 {
			s.endWith(stats.Shutdown)
		}
	case reply.IsBodyStream(): // which may yet read the request's body
		if s.scanner.HTTP10 && !s.isHead && s.ctx.SendsBody() && s.replyLength() < 0 {
			s.endWith(stats.Handler) // the close is the only way to end it
		}
	default:
		s.settleBody()
	}
	if !hijacked && s.last == stats.None {
		var firm bool
		if s.last, firm = s.retirement(s.life.Requests, s.now-s.life.Opened); s.last != stats.None && !firm && s.moreQueued() {
			s.last = stats.None
		}
	}

	switch {
	case s.last != stats.None:
		reply.Header.SetConnectionClose()
		return
	case s.scanner.HTTP10:
		reply.Header.Set(fasthttp.HeaderConnection, "keep-alive")
	}
	if s.settings.keepAlive != "" && !hijacked {
		reply.Header.Set(fasthttp.HeaderKeepAlive, s.settings.keepAlive)
	}
}

// settleBody ends the handler's use of the request body. What is left of it will
// be skipped, or if it is too much, the connection closed.
func (s *session) settleBody() {
	if s.stream == nil && s.body.Done() {
		return
	}
	limit, why := int64(unreadLimit), stats.Handler
	if s.refused {
		limit, why = int64(s.config.MaxRequestBodySize), stats.Refused
	}
	if s.sealStream() != nil {
		s.endWith(stats.ProtocolError)
	} else if s.body.Limit(limit) != nil {
		s.endWith(why)
	}
}

// moreQueued reports whether the next request has been read from the socket
// already. A close that can wait then goes on its reply instead, and loses neither.
func (s *session) moreQueued() bool {
	return s.stream == nil && s.body.Done() && bytes.Contains(s.in.Bytes(), []byte("\r\n\r\n"))
}

// jitterOffset keeps processes that were started together from drawing alike.
var jitterOffset = rand.Uint64()

// retirement returns why a connection of the given age should end after that many
// requests, if it should, and whether it must be after exactly that many.
func (x *exchange) retirement(requests uint64, age time.Duration) (why stats.Reason, firm bool) {
	s := x.server
	// Multiples of the golden ratio spread consecutive connections evenly.
	seed := uint16((x.peer.ID*0x9e3779b97f4a7c15 + jitterOffset) >> 48)
	advice := x.settings.policy.Advise(age, requests, seed)
	switch most := s.base.MaxRequestsPerConn; {
	case s.base.DisableKeepalive:
		return stats.Handler, true
	case advice == lifecycle.RetireForCount || most > 0 && requests >= uint64(most):
		return stats.MaxRequests, true
	case s.drain.since.Load() != 0:
		return stats.Shutdown, false
	case advice == lifecycle.RetireForAge:
		return stats.MaxAge, false
	case s.pressure.Load() > 0:
		return stats.Pressure, false
	}
	return stats.None, false
}
