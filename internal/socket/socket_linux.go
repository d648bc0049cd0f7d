package socket

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	gnet "github.com/panjf2000/gnet/v2/pkg/socket"
	"golang.org/x/sys/unix"
)

// rawLimit is the most bytes moved without telling the scheduler of the system
// call. Up to here the call is over in microseconds, and the telling would be a
// large share of its cost.
const rawLimit = 64 << 10

// Read reads what has arrived. It returns io.EOF at the end of the input.
func (fd *FD) Read(p []byte) (int, error) {
	if !fd.acquire() {
		return 0, net.ErrClosed
	}
	var n int
	var err error
	if raceDetector || len(p) > rawLimit {
		n, err = syscall.Read(int(fd.number), p)
	} else {
		n, err = transfer(unix.SYS_RECVFROM, fd.number, p, 0)
	}
	fd.release()
	if err != nil {
		return 0, failure("read", err)
	}
	if n == 0 && len(p) > 0 {
		return 0, io.EOF
	}
	return n, nil
}

// Write sends as much of head, and then of body, as the kernel has room for. If
// more is set a FIN or a file is about to follow, and the kernel keeps the
// final segment back so that it can carry that too.
func (fd *FD) Write(head, body []byte, more bool) (int, error) {
	if !fd.acquire() {
		return 0, net.ErrClosed
	}
	var n int
	var err error
	switch {
	case len(body) > 0:
		n, err = unix.Writev(int(fd.number), [][]byte{head, body})
	case raceDetector || len(head) > rawLimit:
		n, err = syscall.Write(int(fd.number), head)
	case more:
		n, err = transfer(unix.SYS_SENDTO, fd.number, head, unix.MSG_NOSIGNAL|unix.MSG_MORE)
	default:
		n, err = transfer(unix.SYS_SENDTO, fd.number, head, unix.MSG_NOSIGNAL)
	}
	fd.release()
	if err != nil {
		return 0, failure("write", err)
	}
	return n, nil
}

// transfer makes a recvfrom or sendto call. They skip the file layer that read
// and write go through.
func transfer(call uintptr, fd int32, p []byte, flags uintptr) (int, error) {
	n, _, errno := syscall.RawSyscall6(call, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), flags, 0, 0)
	switch errno {
	case 0:
		return int(n), nil
	case unix.EAGAIN:
		return 0, ErrWouldBlock
	}
	return 0, errno
}

// failure needs no case for EINTR: a non-blocking socket never sleeps.
func failure(call string, err error) error {
	if WouldBlock(err) || err == unix.EAGAIN { //nolint:errorlint // a bare errno
		return ErrWouldBlock
	}
	return os.NewSyscallError(call, err)
}

// Sendfile sends up to n bytes from offset, or the file's own if that is nil, and advances it.
// It returns io.EOF at the end of the file, and syscall.EINVAL, wrapped, for a file that it cannot send.
func (fd *FD) Sendfile(file syscall.RawConn, offset *int64, n int) (sent int, err error) {
	err = fd.Control(func(fd int) (err error) {
		if closed := file.Control(func(file uintptr) {
			for err = unix.EINTR; err == unix.EINTR; {
				sent, err = unix.Sendfile(fd, int(file), offset, n)
			}
		}); closed != nil {
			return closed
		}
		if err != nil {
			return failure("sendfile", err)
		}
		if sent == 0 {
			return io.EOF
		}
		return nil
	})
	return max(sent, 0), err
}

// CloseWrite sends a FIN after the bytes already written.
func (fd *FD) CloseWrite() error {
	return fd.Control(func(fd int) error { return os.NewSyscallError("shutdown", unix.Shutdown(fd, unix.SHUT_WR)) })
}

// PeerLeft reports whether the peer has closed, half-closed or reset.
func (fd *FD) PeerLeft() bool { return fd.Control(checkPeer) != nil }

// checkPeer fails if the peer has left.
func checkPeer(fd int) error {
	poll := []unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}
	for err := error(unix.EINTR); err == unix.EINTR; { //nolint:errorlint // a bare errno
		_, err = unix.Poll(poll, 0)
	}
	if poll[0].Revents != 0 {
		return io.EOF
	}
	return nil
}

// Unacknowledged returns the bytes written that the peer has yet to acknowledge. A
// FIN counts as one.
func Unacknowledged(fd int) int {
	n, _ := unix.IoctlGetInt(fd, unix.SIOCOUTQ)
	return n
}

// LocalAddr returns the socket's own address, or nil if it is closed.
func (fd *FD) LocalAddr() (addr net.Addr) {
	_ = fd.Control(func(fd int) error {
		sa, err := unix.Getsockname(fd)
		if err == nil {
			addr = gnet.SockaddrToTCPOrUnixAddr(sa)
		}
		return err
	})
	return addr
}

func closeDescriptor(fd int) { _ = unix.Close(fd) }
