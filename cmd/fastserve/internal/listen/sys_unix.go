//go:build unix

package listen

import (
	"cmp"
	"errors"
	"math"
	"net"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

func setReusePort(_, _ string, c syscall.RawConn) error {
	var setErr error
	err := c.Control(func(fd uintptr) {
		setErr = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
	})
	return cmp.Or(err, setErr)
}

// adopt makes a listener of an inherited descriptor. One that is not a
// listening socket stays open: it may be the Go runtime's own.
func adopt(fd int) (net.Listener, error) {
	if on, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ACCEPTCONN); err != nil || on == 0 {
		return nil, errors.New("not a listening socket")
	}
	f := os.NewFile(uintptr(fd), "activated socket")
	defer f.Close() // the listener has a duplicate
	return net.FileListener(f)
}

// DescriptorLimit returns how many descriptors the process may hold, or 0 if
// that is unknown. Go has already raised the soft limit to the hard one.
func DescriptorLimit() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return 0
	}
	return int(min(limit.Cur, math.MaxInt32))
}
