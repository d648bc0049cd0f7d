package serve1

import (
	"bytes"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/stats"
)

// unreadLimit is how much of a streamed body is skipped to keep the connection,
// when the handler has left it unread. It is the same in fasthttp and net/http.
const unreadLimit = 256 << 10

// advise decides whether this reply is the connection's last, and has it say so.
func (s *Session) advise() {
	reply, base := &s.x.Ctx.Response, s.x.Host.Base
	hijacked := s.x.Ctx.Hijacked()
	if reply.Header.ConnectionClose() {
		s.turn.conn.Finish(stats.Handler)
	}
	switch {
	case hijacked:
		if base.CloseOnShutdown && s.x.Host.Drain.ClosingSince() != 0 {
			s.turn.conn.Finish(stats.Shutdown)
		}
	case reply.IsBodyStream(): // which may yet read the request's body
		if s.scanner.HTTP10 && !s.req.isHead && s.x.Ctx.SendsBody() && s.x.ReplyLength() < 0 {
			s.turn.conn.Finish(stats.Handler) // the close is the only way to end it
		}
	default:
		s.settleBody()
	}
	if !hijacked {
		why, firm := s.x.Retirement(s.turn.Requests, s.x.Now-s.turn.Opened, s.turn.conn.Crowded())
		if why != stats.None && (firm || !s.moreQueued()) {
			s.turn.conn.Finish(why)
		}
	}

	switch {
	case s.turn.conn.Finishing() != stats.None:
		reply.Header.SetConnectionClose()
		return
	case s.scanner.HTTP10:
		reply.Header.Set(fasthttp.HeaderConnection, "keep-alive")
	}
	if s.x.Settings.KeepAlive != "" && !hijacked {
		reply.Header.Set(fasthttp.HeaderKeepAlive, s.x.Settings.KeepAlive)
	}
}

// settleBody ends the handler's use of the request body. What is left of it will
// be skipped, or if it is too much, the connection closed.
func (s *Session) settleBody() {
	if s.req.stream == nil && s.req.body.Done() {
		return
	}
	limit, why := int64(unreadLimit), stats.Handler
	if s.req.refused {
		limit, why = int64(s.x.Limits.MaxRequestBodySize), stats.Refused
	}
	if s.sealStream() != nil {
		s.turn.conn.Finish(stats.ProtocolError)
	} else if s.req.body.Limit(limit) != nil {
		s.turn.conn.Finish(why)
	}
}

// moreQueued reports whether the next request has been read from the socket
// already. A close that can wait then goes on its reply instead, and loses neither.
func (s *Session) moreQueued() bool {
	return s.req.stream == nil && s.req.body.Done() && bytes.Contains(s.in.Bytes(), []byte("\r\n\r\n"))
}
