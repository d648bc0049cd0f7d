// Package accesslog writes a line for each request. It wraps any fasthttp
// handler, and knows neither the engine nor the settings.
package accesslog

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/valyala/fasthttp"
)

// maxField keeps one request from filling the log with a head of its own making.
const maxField = 2048

// Log is one server's access log. slog does the escaping, so nothing that a
// client sends can forge a line or a field. Every exported field is required.
//
// As the server's fasthttp Logger, it is told of the requests that reach no handler.
type Log struct {
	// Out makes a handler for the lines. Each of slog's has a lock, so cores do not share one.
	Out  func() slog.Handler
	Main *slog.Logger // for whatever else the server would tell its Logger
	// Client returns the sender's address, which is not valid if it is unknown.
	Client func(*fasthttp.RequestCtx) netip.Addr
	// Backend names the backend that a request went to, or returns "".
	Backend func(*fasthttp.RequestCtx) string

	handlers sync.Pool // of what Out has made
}

// Middleware logs each request that next handles.
//
// The line is written when next returns. A streamed reply is still to be sent
// then: its time is the time to its head, and its size is given if declared.
func (l *Log) Middleware(next fasthttp.RequestHandler) fasthttp.RequestHandler {
	return func(ctx *fasthttp.RequestCtx) {
		line := l.begin(ctx, true)                                      // first, since next may rewrite the request
		status, size := fasthttp.StatusInternalServerError, unknownSize // if next panics
		defer func() {
			addReply(&line, status, size)
			if backend := l.Backend(ctx); backend != "" {
				line.AddAttrs(slog.String("backend", backend))
			}
			l.write(line)
		}()
		next(ctx)
		status, size = ctx.Response.StatusCode(), bodySize(ctx)
	}
}

// Refused logs a request that the server answered itself. Unless its head was
// parsed, only its sender is known.
func (l *Log) Refused(ctx *fasthttp.RequestCtx, reason string, parsed bool) {
	line := l.begin(ctx, parsed)
	addReply(&line, ctx.Response.StatusCode(), bodySize(ctx))
	line.AddAttrs(slog.String("refused", reason))
	l.write(line)
}

// Printf makes l a fasthttp.Logger.
func (l *Log) Printf(format string, args ...any) { l.Main.Warn(fmt.Sprintf(format, args...)) }

func (l *Log) begin(ctx *fasthttp.RequestCtx, parsed bool) slog.Record {
	line := slog.NewRecord(time.Now(), slog.LevelInfo, "request", 0)
	line.AddAttrs(slog.String("remote", ctx.RemoteAddr().String()))
	if !parsed {
		return line
	}
	if client := l.Client(ctx); client.IsValid() {
		line.AddAttrs(slog.String("client", client.String()))
	}
	head := &ctx.Request.Header
	line.AddAttrs(
		field("method", head.Method()),
		field("host", head.Host()),
		field("target", head.RequestURI()),
		field("protocol", head.Protocol()),
		field("referer", head.Referer()),
		field("user_agent", head.UserAgent()),
	)
	return line
}

func (l *Log) write(line slog.Record) {
	out, ok := l.handlers.Get().(slog.Handler)
	if !ok {
		out = l.Out()
	}
	_ = out.Handle(context.Background(), line) // a Queue reports its own losses
	l.handlers.Put(out)
}

func addReply(line *slog.Record, status, size int) {
	line.AddAttrs(slog.Int("status", status))
	if size >= 0 {
		line.AddAttrs(slog.Int("bytes", size))
	}
	line.AddAttrs(slog.Float64("duration_ms", float64(time.Since(line.Time).Microseconds())/1000))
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
