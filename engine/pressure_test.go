package engine_test

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/testcert"
	"github.com/fastserve/fastserve/lifecycle"
)

func TestANewcomerEvictsTheOldestIdleConnectionAndNothingElseDoes(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		s := tr.serve(t, echo, engine.WithMaxConnections(3))
		clients := []*client{s.dial(), s.dial(), s.dial()}
		for _, i := range []int{2, 1, 0, 2} {
			clients[i].send(get("/")).expect(200)
		}
		clients[1].expectSilence(1200 * time.Millisecond) // past every grace, with no one waiting
		s.dial().send(get("/new")).expect(200, "/new")
		clients[1].expectEOF()
		clients[0].send(get("/")).expect(200)
		clients[2].send(get("/")).expect(200)
		s.awaitClosed("evicted", 1)
	})
}

func TestOneCeilingCoversEveryListener(t *testing.T) {
	s := polled.serve(t, echo, engine.WithMaxConnections(1))
	ln := listen(t)
	go func() { _ = s.Serve(hidden{ln}) }()
	other := &server{Server: s.Server, t: t, addr: ln.Addr().String()}
	previous := s.dial()
	previous.send(get("/")).expect(200)
	for _, via := range []*server{other, s} {
		newcomer := via.dial()
		newcomer.send(get("/")).expect(200)
		previous.expectEOF()
		previous = newcomer
	}
	s.awaitClosed("evicted", 2)
}

func TestASilentConnectionIsEvictedAfterItsGrace(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		s := tr.serve(t, echo, engine.WithMaxConnections(1))
		silent := s.dial()
		s.dial().send(get("/")).expect(200)
		if got, err := io.ReadAll(silent.tcp); len(got) > 0 || err != nil {
			t.Errorf("the silent connection got %q, %v", got, err)
		}
	})
}

func TestWithNoneIdleAcceptingPausesAndAReplyFreesAPlace(t *testing.T) {
	on(t, func(t *testing.T, tr transport) {
		b := newBarrier(t)
		s := tr.serve(t, b.handle, engine.WithMaxConnections(2))
		uploading := s.dial()
		uploading.send(post("/", 1, "Expect: 100-continue")).expect(100)
		active := b.hold(s)
		newcomer := s.dial().send(get("/new"))
		s.awaitMetric("http_accept_pauses_total", 1)
		newcomer.expectSilence(1200 * time.Millisecond)
		b.open()
		active.expect(200, "/hold")
		newcomer.expect(200, "/new")
		uploading.send("x").expect(200, "/x")
	}, polled, wrapped)
}

// converse posts numbered requests until told to stop, with a new connection only
// when a reply says so, and never retries. It returns the first failure, other
// than to connect.
func converse(s *server, stop func() bool, next *atomic.Int64, answered func(n int64, last bool)) error {
	for !stop() {
		nc, err := net.Dial("tcp", s.addr)
		if err != nil {
			return nil
		}
		if s.transport.tls {
			nc = tls.Client(nc, testcert.ClientConfig())
		}
		err = func() error {
			defer nc.Close()
			_ = nc.SetDeadline(time.Now().Add(2 * patience))
			for in := bufio.NewReader(nc); ; {
				n := next.Add(1)
				body := fmt.Sprint(n)
				if _, err := io.WriteString(nc, post("/", len(body))+body); err != nil {
					return err
				}
				reply, err := http.ReadResponse(in, nil)
				if err != nil {
					return err
				}
				if got, err := io.ReadAll(reply.Body); err != nil || string(got) != "/"+body {
					return fmt.Errorf("request %d got %q, %w", n, got, err)
				}
				if answered(n, reply.Close); reply.Close || stop() {
					return nil
				}
			}
		}()
		if err != nil {
			return err
		}
	}
	return nil
}

func TestBusyClientsBeyondTheCeilingLoseNothingAndAllProgress(t *testing.T) {
	const ceiling, each = 4, 40
	for _, tr := range []transport{polled, wrapped, polledTLS} {
		t.Run(tr.name, func(t *testing.T) {
			var s *server
			var most atomic.Int32
			started := make(chan struct{})
			s = tr.serve(t, func(ctx *fasthttp.RequestCtx) {
				if <-started; s.GetOpenConnectionsCount() > ceiling {
					most.Store(s.GetOpenConnectionsCount())
				}
				echo(ctx)
			}, engine.WithMaxConnections(ceiling))
			close(started)
			var clients sync.WaitGroup
			var next, finished atomic.Int64
			for range 4 * ceiling {
				clients.Go(func() {
					// None stops until all have had their share, so none gets it by waiting.
					done := 0
					if err := converse(s, func() bool { return finished.Load() >= 4*ceiling }, &next, func(int64, bool) {
						if done++; done == each {
							finished.Add(1)
						}
					}); err != nil {
						finished.Add(4 * ceiling)
						t.Error(err)
					}
				})
			}
			clients.Wait()
			if most.Load() != 0 || s.metric(`http_connections_closed_total,reason="pressure"`) == 0 {
				t.Errorf("%d connections were open, or none was closed for pressure", most.Load())
			}
		})
	}
}

func TestEveryFifthReplyClosesAndNoRequestFails(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		s := tr.serve(t, echo, engine.WithLifecycle(lifecycle.Policy{MaxRequestCount: 5}))
		var next atomic.Int64
		must(t, converse(s, func() bool { return next.Load() == 100 }, &next, func(n int64, last bool) {
			if last != (n%5 == 0) {
				t.Errorf("reply %d: close is %v", n, last)
			}
		}))
		s.awaitClosed("max_request_count", 20)
	})
}

func TestAgeEndsAConnectionOnlyWithAFullReply(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		const age = 200 * time.Millisecond
		b := newBarrier(t)
		s := tr.serve(t, b.handle, engine.WithLifecycle(lifecycle.Policy{MaxAge: age}))
		idle, active := s.dial(), b.hold(s)
		idle.expectSilence(2 * age)
		b.open()
		active.expectLast(200, "/hold")

		// Requests that the server has already read are not thrown away for age.
		idle.send(get("/1")+get("/2")).expect(200, "/1")
		idle.expectLast(200, "/2")
		s.awaitClosed("max_age", 2)
	})
}
