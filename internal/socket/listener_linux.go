package socket

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Listener accepts bare descriptors from a net.Listener's socket. It holds no
// duplicate, so closing the net.Listener frees the port at once. It belongs to
// one goroutine.
type Listener struct {
	raw     syscall.RawConn
	options []option
	// inherited is set once a connection has arrived with the options on it.
	// Those that were queued before the listener had them need their own.
	inherited bool
	shared    bool // someone else has made the socket blocking before

	accept func(uintptr) // made once, to keep Accept from allocating
	fd     int
	peer   unix.RawSockaddrAny
	errno  syscall.Errno
}

// IsPlain reports whether ln is one of package net's own stream listeners. A type
// that wraps one has its reasons for seeing each Accept.
func IsPlain(ln net.Listener) bool {
	switch ln.(type) {
	case *net.TCPListener:
		return true
	case *net.UnixListener:
		return ln.Addr().Network() == "unix"
	}
	return false
}

// NewListener returns nil unless ln [IsPlain]. If keep-alive is not enabled, the
// connections have whatever the listening socket does.
func NewListener(ln net.Listener, keepAlive net.KeepAliveConfig) *Listener {
	if !IsPlain(ln) {
		return nil
	}
	raw, err := ln.(syscall.Conn).SyscallConn()
	if err != nil {
		return nil
	}
	l := &Listener{raw: raw}
	if _, tcp := ln.(*net.TCPListener); tcp {
		if l.options = []option{noDelay(true)}; keepAlive.Enable {
			l.options = append(probeOptions(keepAlive), noDelay(true), toggle(unix.SOL_SOCKET, unix.SO_KEEPALIVE, true))
		}
	}
	_ = l.Control(func(fd int) error { l.setOptions(fd); return nil })
	l.accept = l.acceptFrom
	return l
}

// Clone returns a listener on the same socket, for another goroutine.
func (l *Listener) Clone() *Listener {
	twin := &Listener{raw: l.raw, options: l.options, inherited: l.inherited, shared: l.shared}
	twin.accept = twin.acceptFrom
	return twin
}

// acceptFrom does not count on the socket being non-blocking. Its duplicates share
// that mode, and passing one to a child process clears it. The call would then sleep
// whenever the child won a connection. Once that has been seen, the scheduler is told of
// each call in case the mode changes again just before it. That costs a sixth more CPU
// for a short connection.
func (l *Listener) acceptFrom(ln uintptr) {
	if mode, _, errno := unix.RawSyscall(unix.SYS_FCNTL, ln, unix.F_GETFL, 0); errno == 0 && mode&unix.O_NONBLOCK == 0 {
		_ = unix.SetNonblock(int(ln), true)
		l.shared = true
	}
	size := uint32(unix.SizeofSockaddrAny)
	const flags = unix.SOCK_NONBLOCK | unix.SOCK_CLOEXEC
	var fd uintptr
	if l.shared {
		fd, _, l.errno = syscall.Syscall6(unix.SYS_ACCEPT4, ln, uintptr(unsafe.Pointer(&l.peer)), uintptr(unsafe.Pointer(&size)), flags, 0, 0)
	} else {
		fd, _, l.errno = syscall.RawSyscall6(unix.SYS_ACCEPT4, ln, uintptr(unsafe.Pointer(&l.peer)), uintptr(unsafe.Pointer(&size)), flags, 0, 0)
	}
	l.fd = int(fd)
}

// Control calls f with the listening descriptor, or fails if it is closed.
func (l *Listener) Control(f func(fd int) error) error { return Control(l.raw, f) }

// Accept returns the next connection, or ErrWouldBlock. The peer of a Unix
// socket is the zero AddrPort.
func (l *Listener) Accept() (fd int, peer netip.AddrPort, err error) {
	if l.raw.Control(l.accept) != nil {
		return 0, peer, net.ErrClosed
	}
	switch l.errno {
	case 0:
	case unix.EAGAIN, unix.EINTR, unix.ECONNABORTED:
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

// IsPassing reports whether an error of accept(2) is that of one connection, or of a
// security policy, and so leaves the listener sound.
func IsPassing(err error) bool {
	switch errno, _ := errors.AsType[syscall.Errno](err); errno {
	case unix.EPERM, unix.EACCES, unix.EPROTO, unix.ENOPROTOOPT, unix.EOPNOTSUPP, unix.ETIMEDOUT, unix.ECONNRESET,
		unix.ENETDOWN, unix.ENETUNREACH, unix.EHOSTDOWN, unix.EHOSTUNREACH, unix.ENONET:
		return true
	}
	return false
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
	for _, o := range l.options {
		_ = o.set(fd)
	}
}

func (l *Listener) hasOptions(fd int) bool {
	return !slices.ContainsFunc(l.options, func(o option) bool { return !o.isSet(fd) })
}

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
