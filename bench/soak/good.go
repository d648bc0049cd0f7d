package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
)

// Clients for each endpoint. Together they want more connections than the ceiling allows.
const (
	goodClients  = 16
	http2Streams = 4 // on each HTTP/2 client, beside one that is abandoned
	rudeClients  = 48
	shownLosses  = 10
)

// traffic is every client. A good request must get its own reply or the overload reply; anything else is lost.
type traffic struct {
	env    *harness.Env
	cancel context.CancelFunc
	group  sync.WaitGroup

	answered, shed, lost, rude atomic.Int64
	overHTTP2                  atomic.Int64 // of those answered
}

func startTraffic(ctx context.Context, env *harness.Env, endpoints []load.Endpoint, seed uint64) *traffic {
	t := &traffic{env: env}
	ctx, t.cancel = context.WithCancel(ctx)
	var clients uint64
	start := func(n int, turn func(*rand.Rand)) {
		for range n {
			clients++
			random := rand.New(rand.NewPCG(seed, clients))
			t.group.Go(func() {
				for pause(ctx, random, 10*time.Millisecond) {
					turn(random)
				}
			})
		}
	}
	for _, e := range endpoints {
		start(goodClients, func(random *rand.Rand) { t.converse(ctx, e, random) })
		for _, settings := range http2Settings {
			client := newHTTP2Client(e, settings)
			context.AfterFunc(ctx, client.CloseIdleConnections)
			start(http2Streams, func(random *rand.Rand) { t.stream(client, random) })
			start(1, func(random *rand.Rand) { client.abandon(ctx, random) })
		}
		start(rudeClients, func(random *rand.Rand) {
			misbehave(ctx, e, random)
			t.rude.Add(1)
		})
	}
	return t
}

// stop lets the requests in flight finish. It may be called more than once.
func (t *traffic) stop() {
	t.cancel()
	t.group.Wait()
}

func (t *traffic) String() string {
	return fmt.Sprintf("%d answered (%d over HTTP/2), %d shed, %d lost, beside %d rude connections",
		t.answered.Load(), t.overHTTP2.Load(), t.shed.Load(), t.lost.Load(), t.rude.Load())
}

// pause waits for up to limit and reports whether the traffic goes on.
func pause(ctx context.Context, random *rand.Rand, limit time.Duration) bool {
	return harness.Sleep(ctx, time.Duration(random.Int64N(int64(limit)))) == nil
}

// count files one request under its outcome.
func (t *traffic) count(e load.Endpoint, r load.Request, reply load.Reply, err error) {
	if err == nil && reply.Status == http.StatusServiceUnavailable {
		t.shed.Add(1)
		return
	}
	if err == nil {
		err = r.Verify(reply)
	}
	if err == nil {
		t.answered.Add(1)
	} else if t.lost.Add(1) <= shownLosses {
		t.env.Progress("lost %s with %d bytes: %v", e.URL(r.Path), len(r.Body), err)
	}
}

// randomRequest returns a request. Each echo is unique, so a reply on the wrong connection or out of order shows.
func randomRequest(random *rand.Rand, mayBeLarge bool) load.Request {
	word := fmt.Sprintf("%016x", random.Uint64())
	switch n := random.IntN(100); {
	case n < 30:
		return load.Plaintext
	case n < 55:
		return load.Sleep(random.IntN(30))
	case n < 57 && mayBeLarge:
		return load.Echo(strings.Repeat(word, 1+random.IntN(16<<10)))
	}
	return load.Echo(strings.Repeat(word, 1+random.IntN(100)))
}

// converse uses one HTTP/1.1 connection until the server retires it, or now and then leaves first.
func (t *traffic) converse(ctx context.Context, e load.Endpoint, random *rand.Rand) {
	conn, err := e.Dial()
	if err != nil {
		t.count(e, load.Request{Path: "/"}, load.Reply{}, err)
		return
	}
	defer conn.Close()
	for t.exchange(conn, e, random) && random.IntN(500) > 0 {
		if !pause(ctx, random, 5*time.Millisecond) {
			return
		}
	}
}

// exchange sends one request or a pipeline, cut in two at any byte. It reports whether the connection is still usable.
func (t *traffic) exchange(conn *load.Conn, e load.Endpoint, random *rand.Rand) bool {
	requests := make([]load.Request, 1+random.IntN(2)*random.IntN(8))
	var wire []byte
	for i := range requests {
		// Large pipelined bodies would block both sides in their writes.
		requests[i] = randomRequest(random, len(requests) == 1)
		wire = append(wire, requests[i].Bytes()...)
	}
	cut := random.IntN(len(wire))
	err := conn.Send(wire[:cut])
	if err == nil {
		err = conn.Send(wire[cut:])
	}
	for _, r := range requests {
		var reply load.Reply
		if err == nil {
			reply, err = conn.Receive()
		}
		t.count(e, r, reply, err)
		if err != nil || reply.Close { // requests behind a Connection: close are not processed (RFC 9112, section 9.6)
			return false
		}
	}
	return true
}
