package socket

import (
	"io"
	"net"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

// Borrowed is the socket of a connection that package net still owns, and that its
// user may close at any time. It is safe for concurrent use.
type Borrowed struct {
	raw     syscall.RawConn
	receive func(uintptr) bool // made once, to keep Read from allocating

	mu    sync.Mutex // guards the arguments and results of receive
	p     []byte
	flags uintptr
	n     int
	err   error
}

// Borrow returns nil unless nc is one of package net's own stream sockets. A type
// that wraps one has its reasons for seeing each Read.
func Borrow(nc net.Conn) *Borrowed {
	b := new(Borrowed)
	switch nc := nc.(type) {
	case *net.TCPConn:
		b.raw, _ = nc.SyscallConn()
	case *net.UnixConn:
		if addr := nc.LocalAddr(); addr != nil && addr.Network() == "unix" {
			b.raw, _ = nc.SyscallConn()
		}
	}
	if b.raw == nil {
		return nil
	}
	b.receive = func(fd uintptr) bool {
		if raceDetector && b.flags == 0 {
			b.n, b.err = syscall.Read(int(fd), b.p)
		} else {
			b.n, b.err = transfer(unix.SYS_RECVFROM, int32(fd), b.p, b.flags|unix.MSG_DONTWAIT)
		}
		return true
	}
	return b
}

// Control calls f with the descriptor, which stays open meanwhile.
func (b *Borrowed) Control(f func(fd int) error) error { return Control(b.raw, f) }

// Read is FD.Read. It also fails once the connection's read deadline has passed.
func (b *Borrowed) Read(p []byte) (int, error) { return b.read(p[:min(len(p), rawLimit)], 0) }

// Quiet reports whether a read would have to wait.
func (b *Borrowed) Quiet() bool {
	_, err := b.read(make([]byte, 1), unix.MSG_PEEK)
	return WouldBlock(err)
}

func (b *Borrowed) read(p []byte, flags uintptr) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.p, b.flags = p, flags
	err := b.raw.Read(b.receive)
	switch b.p = nil; {
	case err != nil:
		return 0, err
	case b.err != nil:
		return 0, failure("read", b.err)
	case b.n == 0 && len(p) > 0:
		return 0, io.EOF
	}
	return b.n, nil
}

// PeerLeft is FD.PeerLeft.
func (b *Borrowed) PeerLeft() bool { return b.Control(checkPeer) != nil }
