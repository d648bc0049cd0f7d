package engine

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"runtime/debug"
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/ratelog"
)

// newLoggers picks the engine's logger. Frameworks give fasthttp a Logger that
// discards everything, so when that one is picked, panics go to a second.
func newLoggers(chosen *slog.Logger, base fasthttp.Logger) (log, alarm *slog.Logger) {
	switch {
	case chosen != nil:
		return ratelog.New(chosen), nil
	case base == nil:
		return ratelog.New(slog.Default()), nil
	}
	return ratelog.New(slog.New(slog.NewTextHandler(printer{base}, &slog.HandlerOptions{
		ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
			if a.Key == slog.TimeKey { // the Logger adds its own
				return slog.Attr{}
			}
			return a
		},
	}))), ratelog.New(slog.Default())
}

type printer struct{ fasthttp.Logger }

func (p printer) Write(line []byte) (int, error) {
	p.Printf("%s", strings.TrimSuffix(string(line), "\n"))
	return len(line), nil
}

// logError logs what ended a request or connection. As in fasthttp, what any busy
// server sees all day is logged only under LogAllErrors.
func (s *Server) logError(message string, c net.Conn, err error) {
	op, _ := errors.AsType[*net.OpError](err)
	alert := op != nil && strings.HasSuffix(op.Op, " error") // how crypto/tls reports one
	routine := isGone(err) && !alert || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
		errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, http1.ErrHeadTooLarge)
	if !routine || s.base.LogAllErrors {
		// fasthttp's errors quote the client's input, however long.
		s.log.Warn(message, "server", s.name, "remote", c.RemoteAddr(), "error", fmt.Sprintf("%.256s", err))
	}
}

// logPanic logs the stack of a goroutine that is unwinding from user code.
func (c *conn) logPanic(cause slog.Value) {
	s := c.loop.server
	c.loop.stats.Panics.Add(1)
	for _, log := range []*slog.Logger{s.log, s.alarm} {
		if log != nil {
			log.Error("panic while serving a request", "server", s.name, "remote", c.RemoteAddr(),
				"panic", cause, "stack", string(debug.Stack()))
		}
	}
}

// contain calls user code from a place that has no request to fail. It survives a
// panic, and reports whether there was none.
func (c *conn) contain(f func()) (returned bool) {
	defer func() {
		if cause := recover(); cause != nil {
			c.logPanic(slog.AnyValue(cause))
		}
	}()
	f()
	return true
}
