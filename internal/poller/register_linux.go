//go:build !poll_opt

package poller

import "github.com/panjf2000/gnet/v2/pkg/netpoll"

func (p *Poller) addRead(fd int, edges bool) error {
	return p.epoll.AddRead(&netpoll.PollAttachment{FD: fd}, edges)
}

func (p *Poller) addWrite(fd int) error {
	return p.epoll.ModReadWrite(&netpoll.PollAttachment{FD: fd}, true)
}
