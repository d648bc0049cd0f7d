//go:build !linux

package socket

import (
	"errors"
	"net"
	"net/netip"
	"syscall"
)

// A Listener cannot be made on this system. No FD is ever initialised either, so
// the methods below exist only for the engine to compile.
type Listener struct{}

// NewListener returns nil.
func NewListener(net.Listener, KeepAlive) *Listener { return nil }

// Control is not supported.
func (*Listener) Control(func(int) error) error { return errors.ErrUnsupported }

// Accept is not supported.
func (*Listener) Accept() (int, netip.AddrPort, error) {
	return 0, netip.AddrPort{}, errors.ErrUnsupported
}

// Waiting is not supported.
func (*Listener) Waiting(unknown int) int { return unknown }

// Read is not supported.
func (*FD) Read([]byte) (int, error) { return 0, errors.ErrUnsupported }

// Write is not supported.
func (*FD) Write(_, _ []byte, _ bool) (int, error) { return 0, errors.ErrUnsupported }

// Sendfile is not supported.
func (*FD) Sendfile(syscall.RawConn, int) (int, error) { return 0, errors.ErrUnsupported }

// CloseWrite is not supported.
func (*FD) CloseWrite() error { return errors.ErrUnsupported }

// ResetOnClose is not supported.
func (*FD) ResetOnClose() {}

// PeerLeft is not supported.
func (*FD) PeerLeft() bool { return false }

// Unacknowledged is not supported.
func (*FD) Unacknowledged() int { return 0 }

// Unacknowledged is not supported.
func Unacknowledged(uintptr) int { return 0 }

// LocalAddr is not supported.
func (*FD) LocalAddr() net.Addr { return nil }

func closeDescriptor(int) {}
