package load

import (
	"bytes"
	"context"
	"errors"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fastserve/fastserve/bench/internal/harness"
)

const pacedGrace = 2 * time.Second // after the last request is due, for its reply

// Paced offers Rate requests a second, evenly spaced, each on the connection that has been free longest.
// Latency counts from when a request was due, so a stalled server is charged for the requests it held up.
// It spins on one thread, because Go's timers are too coarse for latencies of microseconds.
// The endpoint must be plain HTTP over IPv4, and each reply must end with the wanted body.
func Paced(ctx context.Context, job Job) (Result, error) {
	p, err := newPacer(job)
	if err != nil {
		return Result{}, err
	}
	defer p.close()
	for range job.Connections {
		if err := p.connect(); err != nil {
			return Result{}, err
		}
	}
	total := int64(float64(job.Rate) * job.Duration.Seconds())
	p.latencies = make([]time.Duration, 0, total)
	events := make([]unix.EpollEvent, 64)
	p.start = time.Now()
	for sent := int64(0); sent < total || len(p.free) < len(p.conns); {
		now := time.Since(p.start)
		if now > job.Duration+pacedGrace || ctx.Err() != nil {
			break
		}
		if due := time.Duration(sent) * time.Second / time.Duration(job.Rate); sent < total && due <= now && len(p.free) > 0 {
			p.send(due)
			sent++
		}
		n, err := unix.EpollWait(p.epoll, events, 0)
		if err != nil && !errors.Is(err, unix.EINTR) {
			return Result{}, err
		}
		for _, event := range events[:max(0, n)] {
			if err := p.receive(p.conns[event.Fd]); err != nil {
				return Result{}, err
			}
		}
	}
	replies := int64(len(p.latencies))
	return Result{
		Requests: replies, BadStatus: p.badStatus, Errors: total - replies, Elapsed: time.Since(p.start),
		P50: harness.Percentile(p.latencies, 50), P99: harness.Percentile(p.latencies, 99),
	}, ctx.Err()
}

type pacer struct {
	addr          unix.SockaddrInet4
	request, body []byte
	epoll         int
	conns         map[int32]*pacedConn
	free          []*pacedConn
	start         time.Time
	latencies     []time.Duration
	badStatus     int64
}

type pacedConn struct {
	fd   int
	busy bool
	due  time.Duration
	in   []byte // the reply so far
}

func newPacer(job Job) (*pacer, error) {
	addr, err := netip.ParseAddrPort(job.Addr)
	if err != nil {
		return nil, err
	}
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	return &pacer{
		addr:    unix.SockaddrInet4{Addr: addr.Addr().As4(), Port: int(addr.Port())},
		request: job.Request.Bytes(), body: []byte(job.Request.WantBody),
		epoll: epoll, conns: map[int32]*pacedConn{},
	}, err
}

func (p *pacer) connect() error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	c := &pacedConn{fd: fd, in: make([]byte, 0, 1024)}
	p.conns[int32(fd)], p.free = c, append(p.free, c)
	if err := unix.Connect(fd, &p.addr); err != nil {
		return err
	}
	return unix.EpollCtl(p.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)})
}

func (p *pacer) send(due time.Duration) {
	c := p.free[0]
	p.free = p.free[1:]
	c.busy, c.due = true, due
	_, _ = unix.Write(c.fd, p.request) // a failure shows as a missing reply
}

func (p *pacer) receive(c *pacedConn) error {
	n, err := unix.Read(c.fd, c.in[len(c.in):cap(c.in)])
	if !c.busy {
		return errors.New("the server closed or wrote to a connection that had no request")
	}
	if err != nil || n == 0 {
		return p.replace(c)
	}
	if c.in = c.in[:len(c.in)+n]; !bytes.HasSuffix(c.in, p.body) {
		return nil
	}
	p.latencies = append(p.latencies, time.Since(p.start)-c.due)
	if !bytes.HasPrefix(c.in, []byte("HTTP/1.1 200")) {
		p.badStatus++
	}
	if bytes.Contains(c.in, []byte("Connection: close")) {
		return p.replace(c)
	}
	c.busy, c.in = false, c.in[:0]
	p.free = append(p.free, c)
	return nil
}

func (p *pacer) replace(c *pacedConn) error {
	delete(p.conns, int32(c.fd))
	unix.Close(c.fd)
	return p.connect()
}

func (p *pacer) close() {
	for _, c := range p.conns {
		unix.Close(c.fd)
	}
	unix.Close(p.epoll)
}
