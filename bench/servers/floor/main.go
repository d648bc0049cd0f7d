// Command floor is not an HTTP server. It answers each blank line it reads with fixed bytes,
// from a raw epoll loop, to show what the system calls alone cost.
package main

import (
	"bytes"
	"flag"
	"fmt"
	"net/netip"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/fastserve/fastserve/bench/internal/serve"
)

const maxBatch = 64 // replies to one read; a client that pipelines more is dropped

var endOfHead = []byte("\r\n\r\n")

func main() {
	closing := flag.Bool("close", false, "close each connection after one reply")
	serve.Main(func(f serve.Flags) error {
		addr, err := netip.ParseAddrPort(f.Listen)
		if err != nil {
			return err
		}
		failed := make(chan error)
		for range runtime.GOMAXPROCS(0) {
			go func() { failed <- run(addr, *closing) }()
		}
		return <-failed
	})
}

func fixedReply(closing bool) []byte {
	connection := ""
	if closing {
		connection = "Connection: close\r\n"
	}
	return fmt.Appendf(nil, "HTTP/1.1 200 OK\r\nServer: %s\r\nDate: %s GMT\r\nContent-Type: %s\r\nContent-Length: %d\r\n%s\r\n%s",
		serve.Name, time.Now().UTC().Format("Mon, 02 Jan 2006 15:04:05"), serve.PlainText, len(serve.Hello), connection, serve.Hello)
}

func listen(addr netip.AddrPort) (int, error) {
	if !addr.Addr().Is4() {
		return 0, fmt.Errorf("%s is not an IPv4 address", addr)
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return 0, err
	}
	// Accepted sockets inherit TCP_NODELAY.
	for _, opt := range [][2]int{{unix.SOL_SOCKET, unix.SO_REUSEPORT}, {unix.IPPROTO_TCP, unix.TCP_NODELAY}} {
		if err := unix.SetsockoptInt(fd, opt[0], opt[1], 1); err != nil {
			return 0, err
		}
	}
	if err := unix.Bind(fd, &unix.SockaddrInet4{Port: int(addr.Port()), Addr: addr.Addr().As4()}); err != nil {
		return 0, err
	}
	return fd, unix.Listen(fd, unix.SOMAXCONN)
}

// run is one loop, with a listener of its own. Raw system calls keep Go's scheduler out of the figure.
func run(addr netip.AddrPort, closing bool) error {
	ln, err := listen(addr)
	if err != nil {
		return err
	}
	ep, err := unix.EpollCreate1(0)
	if err != nil {
		return err
	}
	if err := unix.EpollCtl(ep, unix.EPOLL_CTL_ADD, ln, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(ln)}); err != nil {
		return err
	}
	replies := bytes.Repeat(fixedReply(closing), maxBatch)
	events, in := make([]unix.EpollEvent, 1024), make([]byte, 64<<10)
	for {
		const forever = ^uintptr(0)
		n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(ep), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), forever, 0, 0)
		if errno == unix.EINTR {
			continue
		} else if errno != 0 {
			return errno
		}
		for _, event := range events[:n] {
			if fd := int(event.Fd); fd == ln {
				acceptAll(ep, ln)
			} else if !answer(fd, in, replies) || closing {
				unix.Close(fd)
			}
		}
	}
}

func acceptAll(ep, ln int) {
	for {
		fd, _, errno := unix.RawSyscall6(unix.SYS_ACCEPT4, uintptr(ln), 0, 0, unix.SOCK_NONBLOCK, 0, 0)
		if errno != 0 {
			return
		}
		if unix.EpollCtl(ep, unix.EPOLL_CTL_ADD, int(fd), &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: int32(fd)}) != nil {
			unix.Close(int(fd))
		}
	}
}

// answer reads once and writes once. It reports whether the connection is still usable.
func answer(fd int, in, replies []byte) bool {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVFROM, uintptr(fd), uintptr(unsafe.Pointer(&in[0])), uintptr(len(in)), 0, 0, 0)
	if errno != 0 || n == 0 {
		return errno == unix.EAGAIN
	}
	size := bytes.Count(in[:n], endOfHead) * (len(replies) / maxBatch)
	if size > len(replies) {
		return false
	}
	sent, _, _ := unix.RawSyscall6(unix.SYS_SENDTO, uintptr(fd), uintptr(unsafe.Pointer(&replies[0])), uintptr(size), unix.MSG_NOSIGNAL, 0, 0)
	return int(sent) == size
}
