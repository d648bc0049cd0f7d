package exchange

import (
	"errors"
	"fmt"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/failure"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/stats"
)

// Explain writes the reply to a request that cannot be served.
func (x *Exchange) Explain(err error) {
	if errors.Is(err, ErrOverBudget) {
		x.refuse(stats.OverBudget)
		return
	}
	x.releaseTicket()
	status := fasthttp.StatusBadRequest
	if framing, ok := errors.AsType[*http1.Error](err); ok {
		status = framing.Status
	} else if failure.IsTimeout(err) {
		status = fasthttp.StatusRequestTimeout
	}
	x.Tally.Shard.ProtocolError(status)
	if !errors.Is(err, http1.ErrHeadTooLarge) || x.Host.Log.Routine {
		x.Host.Log.Failed("bad request", x.Peer.Conn, err)
	}
	if hook := x.Host.Base.ErrorHandler; hook != nil {
		hook(&x.Ctx.RequestCtx, fasthttpError(err))
		x.restoreServer()
		x.takeTimeoutReply()
	} else {
		x.writeError(status)
	}
	x.reportRefusal("bad_request")
}

// writeError uses fasthttp's words, where it has some.
func (x *Exchange) writeError(status int) {
	switch status {
	case fasthttp.StatusBadRequest:
		x.Ctx.Error("Error when parsing request", status)
	case fasthttp.StatusRequestTimeout:
		x.Ctx.Error("Request timeout", status)
	case fasthttp.StatusRequestHeaderFieldsTooLarge:
		x.Ctx.Error("Too big request header", status)
	default:
		x.Ctx.Error(fasthttp.StatusMessage(status), status)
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
		return codingError(`unsupported transfer-encoding: "not chunked alone"`)
	case http1.ErrTwoCodings:
		return codingError("too many transfer-encoding headers")
	case http1.ErrFraming:
		return codingError(framing.Reason)
	case http1.ErrMethod:
		return fasthttp.ErrUnsupportedRequestMethod
	}
	return err
}

// codingError begins as fasthttp's does, for frameworks go by its text too.
type codingError string

func (e codingError) Error() string   { return string(e) }
func (codingError) Is(err error) bool { return err == fasthttp.ErrUnsupportedTransferEncoding }
