//go:build poll_opt

package poller

import (
	"os"

	"github.com/panjf2000/gnet/v2/pkg/netpoll"
	"golang.org/x/sys/unix"
)

// Under this tag gnet labels each event with a pointer, where Poll expects the
// descriptor. So descriptors are registered without its help.

const onEdges = unix.EPOLLET | unix.EPOLLRDHUP

func (p *Poller) addRead(fd int, edges bool) error {
	if edges {
		return p.register(unix.EPOLL_CTL_ADD, fd, netpoll.ReadEvents|onEdges)
	}
	return p.register(unix.EPOLL_CTL_ADD, fd, netpoll.ReadEvents)
}

func (p *Poller) addWrite(fd int) error {
	return p.register(unix.EPOLL_CTL_MOD, fd, netpoll.ReadWriteEvents|onEdges)
}

func (p *Poller) register(op, fd int, events uint32) error {
	return os.NewSyscallError("epoll_ctl", unix.EpollCtl(p.fd, op, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)}))
}
