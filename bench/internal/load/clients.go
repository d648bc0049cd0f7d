package load

import (
	"context"
	"sync"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
)

// Clients is a group of clients that each send one request after another, keep their
// connection until a reply says to close it, and never retry.
type Clients struct {
	Endpoint
	Count   int
	Request Request
	Pause   func() time.Duration // between a reply and the next request; nil means none
}

// Tally is what happened to the requests of some clients.
type Tally struct {
	OK         int64
	Wrong      int64         // a reply came, but not the wanted one: a 502, say
	FailedOpen int64         // no reply on a connection that had served a request
	FailedNew  int64         // no reply to the first request of a connection
	Refused    int64         // no connection
	Slowest    time.Duration // of the requests that succeeded, connecting included
	Example    error         // one of the failures
}

// Failed returns how many requests did not succeed, for whatever reason.
func (t Tally) Failed() int64 { return t.Wrong + t.FailedOpen + t.FailedNew + t.Refused }

// Add adds another tally to this one.
func (t *Tally) Add(u Tally) {
	t.OK += u.OK
	t.Wrong += u.Wrong
	t.FailedOpen += u.FailedOpen
	t.FailedNew += u.FailedNew
	t.Refused += u.Refused
	t.Slowest = max(t.Slowest, u.Slowest)
	if t.Example == nil {
		t.Example = u.Example
	}
}

// Start starts the clients. The function it returns lets requests in flight finish, and may be called more than once.
func (c Clients) Start(ctx context.Context) (stop func() Tally) {
	ctx, cancel := context.WithCancel(ctx)
	tallies := make([]Tally, c.Count)
	var running sync.WaitGroup
	for i := range tallies {
		running.Go(func() { tallies[i] = c.run(ctx) })
	}
	return func() (sum Tally) {
		cancel()
		running.Wait()
		for _, t := range tallies {
			sum.Add(t)
		}
		return sum
	}
}

func (c Clients) run(ctx context.Context) (t Tally) {
	for ctx.Err() == nil {
		began := time.Now()
		conn, err := c.Dial()
		if err != nil {
			t.Add(Tally{Refused: 1, Example: err})
			_ = harness.Sleep(ctx, 10*time.Millisecond) // the loop sees the end of ctx
			continue
		}
		c.converse(ctx, conn, began, &t)
	}
	return t
}

// converse uses one connection for as long as it lasts.
func (c Clients) converse(ctx context.Context, conn *Conn, began time.Time, t *Tally) {
	defer conn.Close()
	for first := true; ; first = false {
		reply, err := conn.Do(c.Request)
		switch {
		case err == nil:
			t.Add(Tally{OK: 1, Slowest: time.Since(began)})
		case reply.Status != 0:
			t.Add(Tally{Wrong: 1, Example: err})
		case first:
			t.Add(Tally{FailedNew: 1, Example: err})
			return
		default:
			t.Add(Tally{FailedOpen: 1, Example: err})
			return
		}
		if reply.Close || ctx.Err() != nil || c.Pause != nil && harness.Sleep(ctx, c.Pause()) != nil {
			return
		}
		began = time.Now()
	}
}
