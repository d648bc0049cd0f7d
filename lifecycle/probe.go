package lifecycle

import "github.com/valyala/fasthttp"

// Handle answers health probes, whatever their method:
//
//	/health, /health/live   200 {"status":"live"} in every phase
//	/health/ready           200 {"status":"ready"}, or else
//	                        503 {"status":"warming up"} or {"status":"draining"}
//
// Any other path gets 404.
func (r *Readiness) Handle(ctx *fasthttp.RequestCtx) {
	if !r.answer(ctx) {
		ctx.NotFound()
	}
}

// Middleware answers the three paths of [Readiness.Handle] and passes every
// other request to next, in every phase.
func (r *Readiness) Middleware(next fasthttp.RequestHandler) fasthttp.RequestHandler {
	return func(ctx *fasthttp.RequestCtx) {
		if !r.answer(ctx) {
			next(ctx)
		}
	}
}

// answer replies to the request if it is a probe, and reports whether it was.
func (r *Readiness) answer(ctx *fasthttp.RequestCtx) bool {
	code, status := fasthttp.StatusOK, "live"
	switch string(ctx.Path()) {
	case "/health", "/health/live":
	case "/health/ready":
		phase := r.Phase()
		status = phase.String()
		if phase != Ready {
			code = fasthttp.StatusServiceUnavailable
		}
	default:
		return false
	}
	ctx.SetStatusCode(code)
	ctx.SetContentType("application/json")
	ctx.Response.Header.Set(fasthttp.HeaderCacheControl, "no-store")
	ctx.SetBodyString(`{"status":"`)
	ctx.WriteString(status)
	ctx.WriteString(`"}`)
	return true
}
