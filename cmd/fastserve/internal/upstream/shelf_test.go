package upstream

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestAnOrdinaryRequestDoesNotWaitForThePoolsLock(t *testing.T) {
	dead := startEcho(t, "127.0.0.77:0")
	dead.Close()
	p := startPool(t, Options{MaxIdle: 9, MaxConnections: 2}, dead, startEcho(t, anyPort), startEcho(t, anyPort))
	recycle(p.takeMany(4)...)
	recycle(p.take(Claim{Client: Client{Conn: 1}, Bind: true}))
	p.passTime(p.first(), -kit.Patience)

	p.mu.Lock()
	defer p.unlock()
	kit.Check(t, kit.Receive(t, kit.Async(func() error {
		for i := range 10 {
			c, err := p.Acquire(Claim{Client: Client{Conn: 2}, Replayable: i%2 == 0})
			if err != nil {
				return err
			}
			if err := ping(c); err != nil {
				return err
			}
			c.Succeeded()
			recycle(c)
		}
		return nil
	})))
}

func TestConnectionsBeyondTheFirstShelfAreReused(t *testing.T) {
	const n = 2*shelfSize + 1
	p := startPool(t, Options{MaxIdle: n, MaxConnections: n}, startEcho(t, anyPort))
	recycle(p.takeMany(n)...)
	p.takeMany(n)
	if opened := p.metric("opened_total"); opened != n {
		t.Errorf("%d connections, want %d", opened, n)
	}
}

func TestALightLoadKeepsToOneConnectionSoThatTheRestCanExpire(t *testing.T) {
	p := startPool(t, Options{MaxIdle: 9}, startEcho(t, anyPort))
	recycle(p.takeMany(5)...)
	used := map[*Conn]bool{}
	for range 10 {
		c := p.take(Claim{})
		used[c] = true
		recycle(c)
	}
	if len(used) != 1 {
		t.Errorf("%d connections were used", len(used))
	}
}

// Every way of taking and leaving a place runs at once, against a pool that is just too small.
func TestNoConnectionIsLentTwiceOrOpenedBeyondTheLimit(t *testing.T) {
	const limit, workers, rounds = 6, 9, 300
	opts := Options{Targets: []Target{startEcho(t, anyPort).target}, MaxIdle: limit, MaxConnections: limit}
	p := startPool(t, opts)
	b := p.first()
	var holders, owners sync.Map
	var holding atomic.Int32
	var wg sync.WaitGroup
	for worker := range uint64(workers) {
		wg.Go(func() {
			random, client := rand.New(rand.NewPCG(1, worker)), Client{Conn: worker + 1}
			for range rounds {
				c, err := p.Acquire(Claim{Replayable: true, Client: client, Bind: random.IntN(50) == 0})
				if err != nil {
					t.Error(err)
					return
				}
				_, twice := holders.LoadOrStore(c, true)
				if c.Bound() {
					owners.LoadOrStore(c, client)
				}
				if owner, bound := owners.Load(c); twice || bound && owner != client {
					t.Errorf("lent twice: %v; bound to %v and lent to %v", twice, owner, client)
				}
				if held, open, err := holding.Add(1), b.pooled.get(), ping(c); held > limit || open > limit || err != nil {
					t.Errorf("%d connections held and %d open; ping: %v", held, open, err)
				}
				holding.Add(-1)
				switch holders.Delete(c); random.IntN(20) {
				case 0:
					c.Discard()
				case 1:
					_, _ = c.Detach()
					recycle(c)
				case 2:
					c.Recycle(Reuse{Rest: !c.Bound()})
					p.Reconfigure(opts)
				default:
					recycle(c)
				}
			}
		})
	}
	wg.Wait()
	open := p.metric("opened_total") - p.metric("closed_total")
	if status := p.Backends()[0]; status.Active+status.Streams != 0 || status.Idle != open || b.pooled.get() != open {
		t.Errorf("%+v, with %d connections open and %d counted", status, open, b.pooled.get())
	}
}
