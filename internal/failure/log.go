package failure

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"runtime/debug"
	"strings"

	"github.com/fastserve/fastserve/internal/stats"
)

// A Log is one server's log. Its loggers are rate-limited, and name the server.
type Log struct {
	*slog.Logger
	Alarm   *slog.Logger // also told of panics, if not nil
	Routine bool         // log even what any busy server sees all day
	Stats   *stats.Shard // counts the panics
}

// A Peer is the connection or stream that a line is about.
type Peer interface{ RemoteAddr() net.Addr }

// Failed logs what ended a request or a connection.
func (l *Log) Failed(message string, peer Peer, err error) {
	op, _ := errors.AsType[*net.OpError](err)
	alert := op != nil && strings.HasSuffix(op.Op, " error") // how crypto/tls reports one
	routine := IsGone(err) && !alert || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, os.ErrDeadlineExceeded)
	if !routine || l.Routine {
		// fasthttp's errors go on to quote the client's input, credentials and all.
		cause, _, _ := strings.Cut(fmt.Sprintf("%.256s", err), `"`)
		l.Warn(message, "remote", peer.RemoteAddr(), "error", strings.TrimRight(cause, ": "))
	}
}

// Panicked logs the stack of a goroutine that is unwinding from user code.
func (l *Log) Panicked(peer Peer, cause slog.Value) {
	defer func() { _ = recover() }() // the logger is user code too
	l.Stats.Panics.Add(1)
	for _, log := range []*slog.Logger{l.Logger, l.Alarm} {
		if log != nil {
			log.Error("panic while serving a request", "remote", peer.RemoteAddr(), "panic", cause, "stack", string(debug.Stack()))
		}
	}
}

// Contain calls user code from somewhere that has no request to fail. It survives
// a panic, and reports whether there was none.
func (l *Log) Contain(peer Peer, f func()) (returned bool) {
	defer func() {
		if cause := recover(); cause != nil {
			l.Panicked(peer, slog.AnyValue(cause))
		}
	}()
	f()
	return true
}
