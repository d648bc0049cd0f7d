package overload

import (
	"context"
	"errors"
	"net/http"
	"os"
	"sync"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
)

// fate is what became of a request.
type fate uint8

const (
	answered fate = iota // with 200, inside the deadline
	refused              // with 503, inside the deadline
	timedOut
	failed // any other status, or a broken connection
	fates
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
	deadline time.Duration

	mu   sync.Mutex
	idle []*load.Conn
}

// offer sends rate requests a second, evenly spaced, however slowly they are
// answered. The deadline counts from when each was due, so a generator that
// falls behind makes the server look worse, never better.
func (g *gateway) offer(ctx context.Context, path string, rate float64, length time.Duration) []exchange {
	request := load.Request{Path: path}.Bytes()
	exchanges := make([]exchange, int(rate*length.Seconds()))
	var running sync.WaitGroup
	defer running.Wait()
	start := time.Now()
	for i := range exchanges {
		due := time.Duration(float64(i) / rate * float64(time.Second))
		if wait := due - time.Since(start); wait > 0 && harness.Sleep(ctx, wait) != nil {
			return exchanges[:i]
		}
		running.Go(func() {
			f := g.send(request, start.Add(due+g.deadline))
			exchanges[i] = exchange{f, due, time.Since(start)}
		})
	}
	return exchanges
}

// saturate returns the replies per second that some clients get when each
// sends its next request as soon as the last is answered.
func (g *gateway) saturate(ctx context.Context, path string, clients int, length time.Duration) (float64, error) {
	request := load.Request{Path: path}.Bytes()
	rates, errs := make([]float64, clients), make([]error, clients)
	var running sync.WaitGroup
	for i := range clients {
		running.Go(func() {
			start, replies := time.Now(), 0.0
			for ; time.Since(start) < length && ctx.Err() == nil; replies++ {
				if g.send(request, time.Now().Add(g.deadline)) != answered {
					errs[i] = errors.New("a request failed while measuring capacity")
					return
				}
			}
			rates[i] = replies / time.Since(start).Seconds()
		})
	}
	running.Wait()
	total := 0.0
	for _, rate := range rates {
		total += rate
	}
	return total, errors.Join(ctx.Err(), errors.Join(errs...))
}

func (g *gateway) send(request []byte, deadline time.Time) fate {
	reply, err := g.roundTrip(request, deadline)
	switch {
	case time.Now().After(deadline):
		return timedOut
	case err == nil && reply.Status == http.StatusOK:
		return answered
	case err == nil && reply.Status == http.StatusServiceUnavailable:
		return refused
	}
	return failed
}

func (g *gateway) roundTrip(request []byte, deadline time.Time) (reply load.Reply, err error) {
	c, err := g.connect(deadline)
	if err != nil {
		return reply, err
	}
	defer func() {
		if err != nil || reply.Close {
			c.Reset()
			return
		}
		g.mu.Lock()
		defer g.mu.Unlock()
		g.idle = append(g.idle, c)
	}()
	if err := c.SetDeadline(deadline); err != nil {
		return reply, err
	}
	if _, err := c.Write(request); err != nil {
		return reply, err
	}
	return c.Receive()
}

func (g *gateway) connect(deadline time.Time) (*load.Conn, error) {
	g.mu.Lock()
	if last := len(g.idle) - 1; last >= 0 {
		defer g.mu.Unlock()
		c := g.idle[last]
		g.idle = g.idle[:last]
		return c, nil
	}
	g.mu.Unlock()
	left := time.Until(deadline)
	if left <= 0 {
		return nil, os.ErrDeadlineExceeded
	}
	return load.Endpoint{Addr: g.addr, Timeout: left}.Dial()
}

// close closes the pool. No request may be running.
func (g *gateway) close() {
	for _, c := range g.idle {
		c.Reset()
	}
	g.idle = nil
}
