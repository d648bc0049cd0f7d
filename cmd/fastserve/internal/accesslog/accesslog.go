// Package accesslog writes a line for each request that reaches a handler. It
// wraps any fasthttp handler, and knows neither the engine nor the settings.
package accesslog

import (
	"context"
	"log/slog"
	"time"

	"github.com/valyala/fasthttp"
)

// maxField keeps one request from filling the log with a head of its own making.
const maxField = 2048

// Middleware logs to out each request that next handles. slog does the
// escaping, so nothing that a client sends can forge a line or a field.
//
// The line is written when next returns. A streamed reply is still to be sent
// then: its time is the time to its head, and its size is given if declared.
func Middleware(out slog.Handler, next fasthttp.RequestHandler) fasthttp.RequestHandler {
	return func(ctx *fasthttp.RequestCtx) {
		// The request is noted first, since a proxy rewrites it.
		head := &ctx.Request.Header
		line := slog.NewRecord(time.Now(), slog.LevelInfo, "request", 0)
		line.AddAttrs(
			slog.String("remote", ctx.RemoteAddr().String()),
			field("method", head.Method()),
			field("host", head.Host()),
			field("target", head.RequestURI()),
			field("protocol", head.Protocol()),
			field("referer", head.Referer()),
			field("user_agent", head.UserAgent()),
		)
		status, size := fasthttp.StatusInternalServerError, unknownSize // if next panics
		defer func() {
			line.AddAttrs(slog.Int("status", status))
			if size >= 0 {
				line.AddAttrs(slog.Int("bytes", size))
			}
			line.AddAttrs(slog.Float64("duration_ms", float64(time.Since(line.Time).Microseconds())/1000))
			_ = out.Handle(context.Background(), line) // a Queue reports its own losses
		}()
		next(ctx)
		status, size = ctx.Response.StatusCode(), bodySize(ctx)
	}
}

func field(key string, value []byte) slog.Attr {
	if len(value) > maxField {
		return slog.String(key, string(value[:maxField])+"...")
	}
	return slog.String(key, string(value))
}

const unknownSize = -1

// bodySize is negative when the size is unknown.
func bodySize(ctx *fasthttp.RequestCtx) int {
	switch {
	case ctx.IsHead():
		return 0
	case ctx.Response.IsBodyStream(): // Body would read all of it into memory
		return ctx.Response.Header.ContentLength()
	}
	return len(ctx.Response.Body())
}
