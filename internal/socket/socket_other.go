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
func NewListener(net.Listener, net.KeepAliveConfig) *Listener { return nil }

// Control is not supported.
func (*Listener) Control(func(int) error) error { return errors.ErrUnsupported }

// Clone is not supported.
func (*Listener) Clone() *Listener { return nil }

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
func (*FD) Sendfile(syscall.RawConn, *int64, int) (int, error) { return 0, errors.ErrUnsupported }

// CloseWrite is not supported.
func (*FD) CloseWrite() error { return errors.ErrUnsupported }

// PeerLeft is not supported.
func (*FD) PeerLeft() bool { return false }

// Unacknowledged is not supported.
func Unacknowledged(int) int { return 0 }

// LocalAddr is not supported.
func (*FD) LocalAddr() net.Addr { return nil }

// A Borrowed socket cannot be made on this system.
type Borrowed struct{ FD }

// Borrow returns nil.
func Borrow(net.Conn) *Borrowed { return nil }

// Quiet is not supported.
func (*Borrowed) Quiet() bool { return false }

// IsPassing reports false.
func IsPassing(error) bool { return false }

// IsPlain reports false.
func IsPlain(net.Listener) bool { return false }

// ChosenKeepAlive is not supported.
func ChosenKeepAlive(net.Listener) (k net.KeepAliveConfig, chosen bool) { return k, false }

// SetProbes is not supported.
func SetProbes(int, net.KeepAliveConfig) error { return errors.ErrUnsupported }

// SetKeepAlive is not supported.
func SetKeepAlive(int, bool) error { return errors.ErrUnsupported }

// SetNoDelay is not supported.
func SetNoDelay(int, bool) error { return errors.ErrUnsupported }

// SetLinger is not supported.
func SetLinger(_, _ int) error { return errors.ErrUnsupported }

// SetReadBuffer is not supported.
func SetReadBuffer(_, _ int) error { return errors.ErrUnsupported }

// SetWriteBuffer is not supported.
func SetWriteBuffer(_, _ int) error { return errors.ErrUnsupported }

func closeDescriptor(int) {}
