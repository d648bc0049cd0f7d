package proxy

import (
	"errors"
	"fmt"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/spool"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/upstream"
)

// failure is a reply that the proxy makes itself. None names a backend.
type failure struct {
	status  int
	message string
	closes  bool // what the client sends next cannot be taken for a request
}

// statusClientClosed is nginx's status for a request whose client left. It keeps
// those out of the 5xx figures.
const statusClientClosed = 499

var (
	errConnect      = &failure{fasthttp.StatusMethodNotAllowed, "CONNECT is not supported", true}
	errBadTarget    = &failure{fasthttp.StatusBadRequest, "malformed request target", false}
	errBadBody      = &failure{fasthttp.StatusBadRequest, "malformed or incomplete request body", true}
	errSlowBody     = &failure{fasthttp.StatusRequestTimeout, "request body timed out", true}
	errBodyTooLarge = &failure{fasthttp.StatusRequestEntityTooLarge, "request body too large", true}
	errClientLeft   = &failure{statusClientClosed, "client closed the connection", false}
	errNoPlace      = &failure{fasthttp.StatusServiceUnavailable, "", false} // stands for the server's overload reply
	errSpoolLost    = &failure{fasthttp.StatusInternalServerError, "request body could not be kept", true}
	errLoop         = &failure{fasthttp.StatusLoopDetected, "loop detected", false}
	errBadGateway   = &failure{fasthttp.StatusBadGateway, "bad gateway", false}
	errTimedOut     = &failure{fasthttp.StatusGatewayTimeout, "gateway timeout", false}
)

func (f *failure) Error() string { return f.message }

func (f *failure) write(ctx *fasthttp.RequestCtx) {
	ctx.SetStatusCode(f.status)
	ctx.SetContentType("application/json")
	ctx.SetBodyString(`{"error":"` + f.message + `"}`)
	if f.status == fasthttp.StatusMethodNotAllowed {
		ctx.Response.Header.Set(fasthttp.HeaderAllow, "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS")
	}
	if f.closes {
		hangUpAfterReply(ctx)
	}
}

// hangUpAfterReply stops a body that will not be read. HTTP/2 does that by
// resetting the one stream, and its connection can stay.
func hangUpAfterReply(ctx *fasthttp.RequestCtx) {
	if !hasPrefixFold(ctx.Request.Header.Protocol(), "http/2") {
		ctx.SetConnectionClose()
	}
}

// bodyFailure is the reply to a request whose body could not be read.
func bodyFailure(err error) *failure {
	if f, ok := errors.AsType[*failure](err); ok {
		return f
	}
	if errors.Is(err, spool.ErrLost) {
		return errSpoolLost
	}
	var busy interface{ Overloaded() bool }
	if errors.As(err, &busy) && busy.Overloaded() {
		return errNoPlace
	}
	var timeout interface{ Timeout() bool }
	if errors.As(err, &timeout) && timeout.Timeout() {
		return errSlowBody
	}
	return errBadBody
}

// answerFailure writes the reply for a request that got none from a backend.
func (x *exchange) answerFailure(err error) {
	if f := x.blame(err, "backend request failed"); f == errNoPlace {
		x.proxy.refuse(x.ctx)
	} else {
		f.write(x.ctx)
	}
	x.closeIfUploading()
}

// reportCutReply records a failure that came too late for a reply of its own. Its
// result never matches io.EOF, which would pass for the body's proper end.
func (x *exchange) reportCutReply(err error) error {
	if cause := x.conn.Err(); cause != nil {
		err = cause
	}
	return fmt.Errorf("the reply was cut short: %w", x.blame(err, "backend reply was cut short"))
}

// blame decides whose fault err is. It logs and counts those of a backend.
func (x *exchange) blame(err error, message string) *failure {
	if x.upload != nil {
		if fault := x.upload.fault.Load(); fault != nil {
			return fault
		}
	}
	if f, ok := errors.AsType[*failure](err); ok {
		return f
	}
	switch {
	case errors.Is(err, upstream.ErrOverloaded):
		return errNoPlace
	case errors.Is(err, upstream.ErrCancelled):
		return errClientLeft
	}
	attrs := []any{"error", err}
	if x.conn != nil {
		attrs = append(attrs, "backend", *x.conn.Backend())
		x.judge(err)
	} else if failed, ok := errors.AsType[*upstream.ConnectError](err); ok {
		attrs = append(attrs, "backend", failed.Backend)
	}
	x.proxy.log.Warn(message, attrs...)

	timedOut := errors.Is(err, upstream.ErrTimeout)
	x.proxy.pool.CountFailure(timedOut)
	if timedOut {
		return errTimedOut
	}
	return errBadGateway
}
