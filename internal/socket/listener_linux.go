package socket

import (
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"strconv"
	"syscall"
	"time"
	"unsafe"

	gnet "github.com/panjf2000/gnet/v2/pkg/socket"
	"golang.org/x/sys/unix"
)

// A Listener accepts bare descriptors from a net.Listener's socket. It holds no
// duplicate, so closing the net.Listener frees the port at once. It belongs to
// one goroutine.
type Listener struct {
	raw       syscall.RawConn
	keepAlive KeepAlive
	// inherited is set once a connection has arrived with the options on it.
	// Those that were queued before the listener had them need their own.
	inherited bool

	accept func(uintptr) // made once, to keep Accept from allocating
	fd     int
	peer   unix.RawSockaddrAny
	errno  syscall.Errno
}

// NewListener returns nil unless ln is one of package net's own listeners. A
// type that wraps one has its reasons for seeing each Accept.
func NewListener(ln net.Listener, keepAlive KeepAlive) *Listener {
	l := &Listener{keepAlive: keepAlive}
	switch ln := ln.(type) {
	case *net.TCPListener:
		l.raw, _ = ln.SyscallConn()
	case *net.UnixListener:
		if ln.Addr().Network() == "unix" { // a short read of "unixpacket" proves nothing
			l.raw, _ = ln.SyscallConn()
			l.inherited = true
		}
	}
	if l.raw == nil {
		return nil
	}
	if !l.inherited {
		_ = l.Control(func(fd int) error { l.setOptions(fd); return nil })
	}
	l.accept = func(ln uintptr) {
		size := uint32(unix.SizeofSockaddrAny)
		fd, _, errno := unix.RawSyscall6(unix.SYS_ACCEPT4, ln, uintptr(unsafe.Pointer(&l.peer)),
			uintptr(unsafe.Pointer(&size)), unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0, 0)
		l.fd, l.errno = int(fd), errno
	}
	return l
}

// Control calls f with the listening descriptor, or fails if it is closed.
func (l *Listener) Control(f func(fd int) error) (err error) {
	if l.raw.Control(func(fd uintptr) { err = f(int(fd)) }) != nil {
		return net.ErrClosed
	}
	return err
}

// Accept returns the next connection, or ErrWouldBlock. The peer of a Unix
// socket is the zero AddrPort.
func (l *Listener) Accept() (fd int, peer netip.AddrPort, err error) {
	if l.raw.Control(l.accept) != nil {
		return 0, peer, net.ErrClosed
	}
	switch l.errno {
	case 0:
	// All but the first two are the new connection's errors, not the listener's.
	case unix.EAGAIN, unix.EINTR, unix.ECONNABORTED, unix.EPROTO, unix.EPERM, unix.ETIMEDOUT,
		unix.ENETDOWN, unix.ENETUNREACH, unix.EHOSTDOWN, unix.EHOSTUNREACH, unix.ENONET:
		return 0, peer, ErrWouldBlock
	default:
		return 0, peer, os.NewSyscallError("accept4", l.errno)
	}
	if !l.inherited {
		if l.inherited = l.hasOptions(l.fd); !l.inherited {
			l.setOptions(l.fd)
		}
	}
	return l.fd, addrPort(&l.peer), nil
}

// Waiting returns how many connections are queued, or unknown for a Unix socket.
func (l *Listener) Waiting(unknown int) int {
	n := unknown
	_ = l.Control(func(fd int) error {
		info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO)
		if err == nil {
			n = int(info.Unacked) // which for a listener is the length of its queue
		}
		return err
	})
	return n
}

// setOptions ignores failure: a connection without them still works.
func (l *Listener) setOptions(fd int) {
	_ = gnet.SetKeepAlive(fd, true, seconds(l.keepAlive.Idle), seconds(l.keepAlive.Interval), l.keepAlive.Count)
	_ = gnet.SetNoDelay(fd, 1)
}

func (l *Listener) hasOptions(fd int) bool {
	noDelay, _ := unix.GetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY)
	idle, _ := unix.GetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_KEEPIDLE)
	return noDelay != 0 && idle == seconds(l.keepAlive.Idle)
}

func seconds(d time.Duration) int { return int((d + time.Second - 1) / time.Second) }

func addrPort(raw *unix.RawSockaddrAny) netip.AddrPort {
	port := func(p *uint16) uint16 { return binary.BigEndian.Uint16((*[2]byte)(unsafe.Pointer(p))[:]) }
	switch raw.Addr.Family {
	case unix.AF_INET:
		sa := (*unix.RawSockaddrInet4)(unsafe.Pointer(raw))
		return netip.AddrPortFrom(netip.AddrFrom4(sa.Addr), port(&sa.Port))
	case unix.AF_INET6:
		sa := (*unix.RawSockaddrInet6)(unsafe.Pointer(raw))
		ip := netip.AddrFrom16(sa.Addr).Unmap()
		if sa.Scope_id != 0 {
			ip = ip.WithZone(strconv.FormatUint(uint64(sa.Scope_id), 10))
		}
		return netip.AddrPortFrom(ip, port(&sa.Port))
	}
	return netip.AddrPort{}
}
