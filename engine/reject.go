package engine

import (
	"errors"
	"fmt"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/stats"
)

// reject answers a request that cannot be served, and hangs up.
func (s *session) reject(err error) state {
	why := stats.ProtocolError
	switch {
	case errors.Is(err, errOverBudget):
		why = stats.Refused
	case isTimeout(err):
		why = stats.ReadTimeout
	}
	if s.stage == discarding { // it has had its reply
		return s.hangUp(why, midFlow)
	}
	s.explain(err)
	return s.replyAndHangUp(why)
}

func (s *session) replyAndHangUp(why stats.Reason) state {
	s.stage = replying
	s.scanner.HTTP10 = false // as fasthttp writes it
	s.ctx.SetConnectionClose()
	err := s.writeReply()
	if err == nil {
		err = s.flush()
	}
	if err != nil {
		return s.failedWrite(err)
	}
	return s.hangUp(why, midFlow)
}

// crash ends the connection of user code that panicked, with a 500 if its reply
// has not begun.
func (s *session) crash() state {
	if s.conn.status.has(isHijacked) {
		s.conn.close(stats.Error)
		return hosting
	}
	s.reclaimOutput()
	_ = s.sealStream()
	answerable := s.stage != between && s.stage < replying
	s.recoverContext(s.conn, s.life.Requests)
	if answerable {
		return s.replyAndHangUp(stats.Error)
	}
	if err := s.flush(); err != nil {
		return s.failedWrite(err)
	}
	return s.hangUp(stats.Error, midFlow)
}

// explain writes the reply to a request that cannot be served.
func (x *exchange) explain(err error) {
	if errors.Is(err, errOverBudget) {
		x.refuse(stats.OverBudget)
		return
	}
	x.releasePlace()
	status := fasthttp.StatusBadRequest
	if framing, ok := errors.AsType[*http1.Error](err); ok {
		status = framing.Status
	} else if isTimeout(err) {
		status = fasthttp.StatusRequestTimeout
	}
	x.tally.Shard.ProtocolError(status)
	x.server.logError("bad request", x.peer.Conn, err)
	if hook := x.server.base.ErrorHandler; hook != nil {
		hook(&x.ctx.RequestCtx, fasthttpError(err))
		return
	}
	switch status { // in fasthttp's words, where it has some
	case fasthttp.StatusBadRequest:
		x.ctx.Error("Error when parsing request", status)
	case fasthttp.StatusRequestTimeout:
		x.ctx.Error("Request timeout", status)
	case fasthttp.StatusRequestHeaderFieldsTooLarge:
		x.ctx.Error("Too big request header", status)
	default:
		x.ctx.Error(fasthttp.StatusMessage(status), status)
	}
}

// fasthttpError returns the error that fasthttp gives in the same case, which is
// what error handlers and readers of a body test for.
func fasthttpError(err error) error {
	switch framing, _ := errors.AsType[*http1.Error](err); framing {
	case http1.ErrBodyTooLarge:
		return fasthttp.ErrBodyTooLarge
	case http1.ErrHeadTooLarge, http1.ErrURITooLong:
		return bridge.SmallBuffer(fmt.Errorf("%w: %w", err, fasthttp.ErrSmallReadBuffer))
	case http1.ErrChunk:
		return bridge.BrokenChunk(err)
	case http1.ErrCoding:
		return codingError{}
	case http1.ErrMethod:
		return fasthttp.ErrUnsupportedRequestMethod
	}
	return err
}

// codingError begins as fasthttp's does, for frameworks go by its text too.
type codingError struct{}

func (codingError) Error() string     { return `unsupported transfer-encoding: "not chunked alone"` }
func (codingError) Is(err error) bool { return err == fasthttp.ErrUnsupportedTransferEncoding }

// sayAndHangUp sends a reply in cleartext, to no request in particular.
func (s *session) sayAndHangUp(status int, message string, why stats.Reason) state {
	if _, err := s.conn.Write(s.server.cannedReply(status, message)); err != nil {
		return s.drop(why)
	}
	return s.hangUp(why, midFlow)
}

// cannedReply has its fields in the order that fasthttp gives such replies.
func (s *Server) cannedReply(status int, message string) []byte {
	b := fmt.Appendf(nil, "HTTP/1.1 %d %s\r\nConnection: close\r\n%s", status, fasthttp.StatusMessage(status), s.template.ServerLine())
	if !s.base.NoDefaultDate {
		b = fmt.Appendf(b, "Date: %s\r\n", fasthttp.AppendHTTPDate(nil, time.Now()))
	}
	return fmt.Appendf(b, "Content-Type: text/plain\r\nContent-Length: %d\r\n\r\n%s", len(message), message)
}
