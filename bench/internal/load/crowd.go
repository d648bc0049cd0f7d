package load

import (
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// portsPerSource is well below the size of the ephemeral port range. As that range
// fills, the kernel's search for a free port slows down and would be measured as latency.
const portsPerSource = 4096

// Crowd is a growing set of idle connections, each of which has served one request.
type Crowd struct {
	Endpoint
	conns []*Conn
}

// Size returns how many connections have joined. The server may have closed some since.
func (c *Crowd) Size() int { return len(c.conns) }

// Join adds one connection and returns how long it took from connecting to the end of its reply.
func (c *Crowd) Join() (time.Duration, error) {
	began := time.Now()
	conn, err := c.dial(net.Dialer{
		LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, byte(1+len(c.conns)/portsPerSource))},
		Control:   choosePortLate,
		KeepAlive: -1,
	})
	if err != nil {
		return 0, err
	}
	if err := c.open(conn, Plaintext, 1); err != nil {
		conn.Reset()
		return 0, err
	}
	c.conns = append(c.conns, conn)
	return time.Since(began), nil
}

// Grow adds connections, one at a time, until there are n.
func (c *Crowd) Grow(ctx context.Context, n int) error {
	for c.Size() < n && ctx.Err() == nil {
		if _, err := c.Join(); err != nil {
			return fmt.Errorf("connection %d: %w", c.Size()+1, err)
		}
	}
	return ctx.Err()
}

// Close resets every connection.
func (c *Crowd) Close() {
	for _, conn := range c.conns {
		conn.Reset()
	}
	c.conns = nil
}

// choosePortLate leaves the port to connect, so that binding the source address reserves none machine-wide.
func choosePortLate(_, _ string, raw syscall.RawConn) error {
	var optErr error
	err := raw.Control(func(fd uintptr) {
		optErr = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_BIND_ADDRESS_NO_PORT, 1)
	})
	return errors.Join(err, optErr)
}
