package upstream

import (
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// tcpSocket is a TCP connection with the two operations that package net lacks.
// They share its fields, so only the connection's current owner may call them.
type tcpSocket struct {
	*net.TCPConn
	raw syscall.RawConn

	// The callbacks are made once, and pass their values here, so that a
	// request allocates nothing.
	sendStep func(fd uintptr) (done bool)
	peekStep func(fd uintptr)
	unsent   []byte
	sent     int
	found    arrival
}

func newTCPSocket(conn *net.TCPConn) (*tcpSocket, error) {
	raw, err := conn.SyscallConn()
	s := &tcpSocket{TCPConn: conn, raw: raw}
	s.sendStep, s.peekStep = s.sendOnce, s.peekOnce
	return s, err
}

// sendAndAwait sends as much of p as the socket takes at once. If that is all of
// it, it waits for something to arrive. It leaves errors for the next read or
// write to find.
func (s *tcpSocket) sendAndAwait(p []byte) int {
	s.unsent, s.sent = p, 0
	// Sending from inside a read means that readiness is armed before the
	// backend can answer.
	_ = s.raw.Read(s.sendStep)
	s.unsent = nil
	return s.sent
}

func (s *tcpSocket) sendOnce(fd uintptr) (done bool) {
	if s.sent > 0 {
		return true
	}
	n, err := unix.Write(int(fd), s.unsent)
	if err != nil {
		return true
	}
	s.sent = n
	return n < len(s.unsent)
}

// peek looks at the socket's input without taking any, or waiting.
func (s *tcpSocket) peek() arrival {
	s.found = arrived
	_ = s.raw.Control(s.peekStep)
	return s.found
}

func (s *tcpSocket) peekOnce(fd uintptr) {
	fds := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}
	n, err := unix.Poll(fds, 0)
	// A signal interrupts a poll only after it has found nothing.
	if err == unix.EINTR || err == nil && n == 0 {
		s.found = nothing
	}
}
