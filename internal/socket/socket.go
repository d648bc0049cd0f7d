// Package socket makes non-blocking system calls on accepted sockets, and
// guarantees that none is made on a descriptor after it has been closed, when
// its number may already be another client's.
//
// It works on Linux. Elsewhere NewListener accepts no listener.
package socket

import (
	"net"
	"sync/atomic"
	"syscall"
)

// ErrWouldBlock means that an operation cannot proceed until the poller reports
// an event. It is a temporary net.Error, which crypto/tls passes up without
// giving up on the connection.
var ErrWouldBlock error = wouldBlock{}

// WouldBlock reports whether err is ErrWouldBlock, unwrapped. It is quicker than a
// comparison, which matters at the end of every turn.
func WouldBlock(err error) bool {
	_, is := err.(wouldBlock) //nolint:errorlint // nothing wraps it
	return is
}

type wouldBlock struct{}

func (wouldBlock) Error() string   { return "operation would block" }
func (wouldBlock) Timeout() bool   { return false }
func (wouldBlock) Temporary() bool { return true }

// Control calls f with the descriptor of a socket that package net owns, or fails if
// it is closed.
func Control(raw syscall.RawConn, f func(fd int) error) (err error) {
	if raw.Control(func(fd uintptr) { err = f(int(fd)) }) != nil {
		return net.ErrClosed
	}
	return err
}

// An FD is a socket's descriptor. It is safe for concurrent use: the descriptor
// is really closed when Close has been called and no other call is using it.
type FD struct {
	number int32
	state  atomic.Uint32 // open, plus inUse for each call in progress
}

const (
	open  = 1
	inUse = 2
)

// Init takes ownership of a descriptor. Before it, every call fails as closed.
func (fd *FD) Init(number int) {
	fd.number = int32(number)
	fd.state.Store(open)
}

// Number returns the descriptor's number, for use as a key.
func (fd *FD) Number() int32 { return fd.number }

// Control calls f with the descriptor, which stays open meanwhile.
func (fd *FD) Control(f func(fd int) error) error {
	if !fd.acquire() {
		return net.ErrClosed
	}
	defer fd.release()
	return f(int(fd.number))
}

// Close makes every later call fail with net.ErrClosed.
func (fd *FD) Close() {
	if fd.state.And(^uint32(open)) == open {
		closeDescriptor(int(fd.number))
	}
}

func (fd *FD) acquire() bool {
	for {
		s := fd.state.Load()
		if s&open == 0 {
			return false
		}
		if fd.state.CompareAndSwap(s, s+inUse) {
			return true
		}
	}
}

func (fd *FD) release() {
	if fd.state.Add(^uint32(inUse-1)) == 0 {
		closeDescriptor(int(fd.number))
	}
}
