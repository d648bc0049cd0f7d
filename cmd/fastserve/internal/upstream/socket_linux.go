package upstream

import (
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/fastserve/fastserve/internal/socket"
)

// streamSocket is a connection with a cheaper Read, and some operations that
// package net lacks. All but look are for the one goroutine that reads.
type streamSocket struct {
	netSocket
	raw    syscall.RawConn
	secure bool      // TLS reads it, so a look must leave its input in place
	fd     socket.FD // netSocket's own: used only in callbacks of raw, and never closed

	// The callbacks are made once, and pass their values here, so that a
	// request allocates nothing.
	receiveStep, sendStep func(uintptr) (done bool)
	peekStep              func(fd uintptr)
	buf                   []byte
	moved                 int
	err                   error
	found                 arrival
	scratch               [1]byte
}

func newStreamSocket(conn netSocket, secure bool) (*streamSocket, error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil, err
	}
	s := &streamSocket{netSocket: conn, raw: raw, secure: secure}
	s.receiveStep, s.sendStep, s.peekStep = s.receiveOnce, s.sendOnce, s.peekOnce
	return s, raw.Control(func(fd uintptr) { s.fd.Init(int(fd)) })
}

func (s *streamSocket) Read(p []byte) (int, error) {
	s.buf = p
	err := s.raw.Read(s.receiveStep)
	if s.buf = nil; err != nil {
		return 0, err
	}
	return s.moved, s.err
}

func (s *streamSocket) receiveOnce(uintptr) (done bool) {
	s.moved, s.err = s.fd.Read(s.buf)
	return !socket.WouldBlock(s.err)
}

// sendAndAwait sends as much of p as the socket takes at once. If that is all of
// it, it waits for something to arrive. It leaves errors for the next read or
// write to find.
func (s *streamSocket) sendAndAwait(p []byte) int {
	s.buf, s.moved = p, 0
	// Sending from inside a read means that readiness is armed before the
	// backend can answer.
	_ = s.raw.Read(s.sendStep)
	s.buf = nil
	return s.moved
}

func (s *streamSocket) sendOnce(uintptr) (done bool) {
	if s.moved > 0 {
		return true
	}
	s.moved, _ = s.fd.Write(s.buf, nil, false)
	return s.moved < len(s.buf)
}

// peek looks at the socket's input without waiting. In cleartext it may take a
// byte, which is cheaper: such a connection is of no more use anyway.
func (s *streamSocket) peek() arrival {
	s.found = arrived
	_ = s.raw.Control(s.peekStep)
	return s.found
}

func (s *streamSocket) peekOnce(fd uintptr) {
	if s.secure {
		s.found = poll(fd)
	} else if _, err := s.fd.Read(s.scratch[:]); socket.WouldBlock(err) {
		s.found = nothing
	}
}

// look is a peek that takes nothing, and that any goroutine may make.
func (s *streamSocket) look() arrival {
	found := arrived
	_ = s.raw.Control(func(fd uintptr) { found = poll(fd) })
	return found
}

func poll(fd uintptr) arrival {
	n, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
	// A signal interrupts a poll only after it has found nothing.
	if err == unix.EINTR || err == nil && n == 0 {
		return nothing
	}
	return arrived
}
