package compat

import (
	"net"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/sys/unix"
)

func TestTCPKeepalivePeriodReachesTheSocket(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		for _, on := range []bool{true, false} {
			c := r.serve(&fasthttp.Server{Handler: hello, TCPKeepalive: on, TCPKeepalivePeriod: 77 * time.Second}).dial()
			c.ask(get("/"))
			fd := c.otherEnd()
			probes, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE)
			r.must(err)
			after, err := unix.GetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE)
			r.must(err)
			equal(r, "probes after 77 s", probes == 1 && after == 77, on)
		}
	})
}

// otherEnd finds the server's descriptor for c among those of this process.
func (c *client) otherEnd() int {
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
	c.rig.Fatal("the server has no descriptor for the connection")
	return -1
}
