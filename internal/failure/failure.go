// Package failure tells apart the errors that end a request or a connection, and
// logs them. It knows no protocol, and holds no connection.
package failure

import (
	"errors"
	"io"
	"net"
	"os"
)

// IsTimeout reports whether err says that time ran out.
func IsTimeout(err error) bool {
	netErr, ok := errors.AsType[interface {
		error
		Timeout() bool
	}](err)
	return ok && netErr.Timeout()
}

// IsGone reports whether err means that the connection can carry nothing more.
func IsGone(err error) bool {
	_, op := errors.AsType[*net.OpError](err)
	_, call := errors.AsType[*os.SyscallError](err)
	return (op || call) && !errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, net.ErrClosed) || errors.Is(err, io.ErrClosedPipe)
}
