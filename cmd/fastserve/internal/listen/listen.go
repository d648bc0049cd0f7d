package listen

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"
)

// Open listens on a. With reusePort, other processes of the same user that also
// set it may listen on the same TCP port, and the kernel shares connections
// among them.
func Open(a Address, reusePort bool) (net.Listener, error) {
	var ln net.Listener
	var err error
	if a.Path != "" {
		ln, err = openUnix(a.Path)
	} else {
		ln, err = openTCP(a, reusePort)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s: %w", a, explain(a, err))
	}
	return ln, nil
}

func openTCP(a Address, reusePort bool) (net.Listener, error) {
	var lc net.ListenConfig
	// Go would choose Multipath TCP, which costs time on every accept and
	// supports fewer socket options.
	lc.SetMultipathTCP(false)
	if reusePort {
		lc.Control = setReusePort
	}
	// On plain "tcp", Go takes 0.0.0.0 to mean IPv6 as well.
	network := "tcp"
	if ip, err := netip.ParseAddr(a.Host); err == nil && ip.Is4() {
		network = "tcp4"
	}
	return lc.Listen(context.Background(), network, a.String())
}

func openUnix(path string) (net.Listener, error) {
	ln, err := net.Listen("unix", path)
	if errors.Is(err, syscall.EADDRINUSE) && isStaleSocket(path) && os.Remove(path) == nil {
		return net.Listen("unix", path)
	}
	return ln, err
}

// isStaleSocket reports whether path is a socket that a dead process left
// behind. Any other file is someone's data, and stays.
func isStaleSocket(path string) bool {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return false
	}
	conn, err := net.DialTimeout("unix", path, time.Second)
	if err == nil {
		conn.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}

// explain adds to the system's error what an operator can do about it.
func explain(a Address, err error) error {
	errno, ok := errors.AsType[syscall.Errno](err)
	if !ok {
		return err
	}
	var advice string
	switch unix := a.Path != ""; {
	case unix && errno == syscall.EADDRINUSE:
		advice = "a running program or a file that is not a socket has that path; choose another"
	case unix && errno == syscall.EINVAL:
		advice = "a socket's path may be about 100 bytes at most"
	case unix:
		advice = "its directory must exist, and this user must be able to write there"
	case errno == syscall.EADDRINUSE:
		advice = fmt.Sprintf("another program has port %d (ss -ltnp 'sport = :%[1]d' names it); stop it or choose another port", a.Port)
	case errno == syscall.EACCES:
		advice = "ports below 1024 need CAP_NET_BIND_SERVICE or socket activation"
	case errno == syscall.EADDRNOTAVAIL:
		advice = fmt.Sprintf("no interface here has that address; :%d listens on all of them", a.Port)
	default:
		return err
	}
	return fmt.Errorf("%w: %s", errno, advice)
}
