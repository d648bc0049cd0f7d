package bridge

import "github.com/valyala/fasthttp"

// A Witness is a Server.Logger that also wants to hear of the requests that the
// engine answers itself, which no middleware can see. The command's access log is one.
type Witness interface {
	fasthttp.Logger

	// Refused is called on the request's goroutine once the reply is in ctx. It must
	// not block, change ctx or keep it. Unless parsed is true, ctx has no request.
	Refused(ctx *fasthttp.RequestCtx, reason string, parsed bool)
}
