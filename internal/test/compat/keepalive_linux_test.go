package compat

import (
	"net"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/sys/unix"

	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestTCPKeepalivePeriodReachesTheSocket(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		for _, on := range []bool{true, false} {
			c := r.serve(&fasthttp.Server{Handler: hello, TCPKeepalive: on, TCPKeepalivePeriod: 77 * time.Second}).dial()
			c.Ask(kit.Get("/"))
			fd := otherEnd(c)
			probes, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE)
			kit.Check(r, err)
			after, err := unix.GetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE)
			kit.Check(r, err)
			equal(r, "probes after 77 s", probes == 1 && after == 77, on)
		}
	})
}

// otherEnd finds the server's descriptor for c among those of this process.
func otherEnd(c *kit.Client) int {
	at := func(name func(int) (unix.Sockaddr, error), fd int, want net.Addr) bool {
		got, _ := name(fd)
		inet, ok := got.(*unix.SockaddrInet4)
		return ok && inet.Port == want.(*net.TCPAddr).Port
	}
	for fd := range 1 << 16 {
		if at(unix.Getpeername, fd, c.LocalAddr()) && at(unix.Getsockname, fd, c.RemoteAddr()) {
			return fd
		}
	}
	c.T.Fatal("the server has no descriptor for the connection")
	return -1
}
