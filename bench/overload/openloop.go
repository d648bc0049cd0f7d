package overload

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
)

// streams is how many requests share an HTTP/2 connection, which is the server's default.
const streams = 100

// fate is what became of a request.
type fate uint8

const (
	answered fate = iota // with 200, inside the deadline
	refused              // with 503, inside the deadline
	timedOut
	failed // any other status, or a broken connection
)

// exchange is one request. Its times count from the start of the run.
type exchange struct {
	fate     fate
	due, end time.Duration
}

// gateway sends requests as a reverse proxy does: on a pooled connection, or on
// a new one if none is free, giving up at a deadline and never retrying.
type gateway struct {
	addr     string
	client   byte // it connects from 127.0.0.(1+client)
	http2    bool
	noReuse  bool
	deadline time.Duration

	mu   sync.Mutex
	free []conn // each once for every request that it has room for
}

// offer sends a request at each of the instants, however slowly they are answered.
// The deadline counts from when each was due, so a generator that falls behind
// makes the server look worse, never better.
func (g *gateway) offer(ctx context.Context, paths []string, instants []time.Duration) []exchange {
	exchanges := make([]exchange, len(instants))
	var running sync.WaitGroup
	defer g.close()
	defer running.Wait()
	start := time.Now()
	for i, due := range instants {
		if wait := due - time.Since(start); wait > 0 && harness.Sleep(ctx, wait) != nil {
			return exchanges[:i]
		}
		running.Go(func() {
			f := g.send(ctx, paths[i%len(paths)], start.Add(due+g.deadline))
			exchanges[i] = exchange{f, due, time.Since(start)}
		})
	}
	return exchanges
}

func (g *gateway) send(ctx context.Context, path string, deadline time.Time) fate {
	status, err := g.roundTrip(ctx, path, deadline)
	switch {
	case !time.Now().Before(deadline):
		return timedOut
	case err == nil && status == http.StatusOK:
		return answered
	case err == nil && status == http.StatusServiceUnavailable:
		return refused
	}
	return failed
}

func (g *gateway) roundTrip(ctx context.Context, path string, deadline time.Time) (status int, err error) {
	c := g.take()
	if c == nil {
		if c, err = g.connect(ctx, deadline); err != nil {
			return 0, err
		}
	}
	if status, err = c.get(ctx, path, deadline); g.noReuse {
		c.Close()
	} else {
		g.put(c, 1)
	}
	return status, err
}

func (g *gateway) connect(ctx context.Context, deadline time.Time) (conn, error) {
	dialer := net.Dialer{Deadline: deadline, KeepAlive: -1}
	if g.client > 0 { // binding makes the search for a free port slower
		dialer.LocalAddr = &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1+g.client)}
	}
	socket, err := dialer.DialContext(ctx, "tcp", g.addr)
	if err != nil {
		return nil, err
	}
	_ = socket.(*net.TCPConn).SetLinger(0) // so that closing leaves no port in TIME_WAIT
	if !g.http2 {
		return &http1Conn{Conn: socket, in: bufio.NewReaderSize(socket, 1<<10)}, nil
	}
	c, err := newHTTP2Conn(ctx, socket)
	if err == nil && !g.noReuse {
		g.put(c, streams-1)
	}
	return c, err
}

func (g *gateway) put(c conn, requests int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for range requests {
		g.free = append(g.free, c)
	}
}

// take returns a connection that has room for a request, or nil.
func (g *gateway) take() conn {
	g.mu.Lock()
	defer g.mu.Unlock()
	for len(g.free) > 0 {
		c := g.free[len(g.free)-1]
		if g.free = g.free[:len(g.free)-1]; c.reserve() {
			return c
		}
	}
	return nil
}

// close closes the pool. No request may be running.
func (g *gateway) close() {
	for _, c := range g.free {
		c.Close()
	}
	g.free = nil
}
