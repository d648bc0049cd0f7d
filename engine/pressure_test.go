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
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/lifecycle"
)

func TestANewcomerEvictsTheOldestIdleConnectionAndNothingElseDoes(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := tr.Handle(t, echo, engine.WithMaxConnections(3))
		clients := []*kit.Client{s.Dial(), s.Dial(), s.Dial()}
		for _, i := range []int{2, 1, 0, 2} {
			clients[i].Send(kit.Get("/")).Want(200)
			s.AwaitMetric(kit.IdleConns, 3) // which a reply may reach its client before
		}
		clients[1].WantSilence(1200 * time.Millisecond)
		s.Dial().Send(kit.Get("/new")).Want(200, "/new")
		clients[1].WantEnd()
		clients[0].Send(kit.Get("/")).Want(200)
		clients[2].Send(kit.Get("/")).Want(200)
		s.AwaitMetric(kit.ClosedFor("evicted"), 1)
	})
}

func TestOneCeilingCoversEveryListener(t *testing.T) {
	s := kit.Polled.Handle(t, echo, engine.WithMaxConnections(1))
	previous := s.Dial()
	previous.Send(kit.Get("/")).Want(200)
	for _, via := range []kit.Endpoint{s.Open(kit.Wrapped), s.Endpoint} {
		newcomer := via.Dial()
		newcomer.Send(kit.Get("/")).Want(200)
		previous.WantEnd()
		previous = newcomer
	}
	s.AwaitMetric(kit.ClosedFor("evicted"), 2)
}

func TestASilentConnectionIsEvictedAfterItsGrace(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := tr.Handle(t, echo, engine.WithMaxConnections(1))
		silent := s.Dial()
		s.Dial().Send(kit.Get("/")).Want(200)
		if got, err := io.ReadAll(silent.TCP); len(got) > 0 || err != nil {
			t.Errorf("the silent connection got %q, %v", got, err)
		}
	})
}

func TestWithNoneIdleAcceptingPausesAndAReplyFreesAPlace(t *testing.T) {
	kit.Across(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
		b := newBarrier(t)
		s := tr.Handle(t, b.handle, engine.WithMaxConnections(2))
		uploading := s.Dial()
		uploading.Send(kit.Declare("/", 1, kit.Expect)).Want(100)
		active := b.hold(s)
		newcomer := s.Dial().Send(kit.Get("/new"))
		s.AwaitMetric(kit.Pauses, 1)
		newcomer.WantSilence(1200 * time.Millisecond)
		b.open()
		active.Want(200, "/hold")
		newcomer.Want(200, "/new")
		uploading.Send("x").Want(200, "/x")
	})
}

// converse posts numbered requests until told to stop, with a new connection only
// when a reply says so, and never retries. It returns the first failure, other
// than to connect.
func converse(s *kit.Server, stop func() bool, next *atomic.Int64, answered func(n int64, last bool)) error {
	for !stop() {
		nc, err := net.Dial("tcp", s.Addr)
		if err != nil {
			return nil
		}
		if s.Transport.TLS {
			nc = tls.Client(nc, kit.Trust())
		}
		err = func() error {
			defer nc.Close()
			_ = nc.SetDeadline(time.Now().Add(2 * kit.Patience))
			for in := bufio.NewReader(nc); ; {
				n := next.Add(1)
				body := fmt.Sprint(n)
				if _, err := io.WriteString(nc, kit.Declare("/", len(body))+body); err != nil {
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
	const ceiling, each = 4, 8
	for _, tr := range []kit.Transport{kit.Polled, kit.Wrapped, kit.PolledTLS} {
		t.Run(tr.Name, func(t *testing.T) {
			var s *kit.Server
			var most atomic.Int32
			started := make(chan struct{})
			s = tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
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
			if most.Load() != 0 || s.Metric(kit.ClosedFor("pressure")) == 0 {
				t.Errorf("%d connections were open, or none was closed for pressure", most.Load())
			}
		})
	}
}

func TestEveryFifthReplyClosesAndNoRequestFails(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := tr.Handle(t, echo, engine.WithLifecycle(lifecycle.Policy{MaxRequestCount: 5}))
		var next atomic.Int64
		kit.Check(t, converse(s, func() bool { return next.Load() == 20 }, &next, func(n int64, last bool) {
			if last != (n%5 == 0) {
				t.Errorf("reply %d: close is %v", n, last)
			}
		}))
		s.AwaitMetric(kit.ClosedFor("max_request_count"), 4)
	})
}

func TestAgeEndsAConnectionOnlyWithAFullReply(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		const age = 200 * time.Millisecond
		b := newBarrier(t)
		s := tr.Handle(t, b.handle, engine.WithLifecycle(lifecycle.Policy{MaxAge: age}))
		idle, active := s.Dial(), b.hold(s)
		idle.WantSilence(2 * age)
		b.open()
		active.WantLast(200, "/hold")

		idle.Send(kit.Get("/1")+kit.Get("/2")).Want(200, "/1")
		idle.WantLast(200, "/2")
		s.AwaitMetric(kit.ClosedFor("max_age"), 2)
	})
}

func TestAListenerThatWaitsBehindAnotherNoticesThatItIsClosed(t *testing.T) {
	t.Parallel()
	s := kit.Polled.Handle(t, func(ctx *fasthttp.RequestCtx) {
		ctx.Hijack(func(c net.Conn) { _, _ = io.Copy(io.Discard, c) })
	}, engine.WithMaxConnections(1))
	s.Dial().Send(kit.Get("/")).Want(200)
	s.Dial()
	s.AwaitMetric(kit.Pauses, 1)

	ln, err := kit.Listen()
	kit.Check(t, err)
	kit.Endpoint{T: t, Addr: ln.Addr().String()}.Dial()
	served := kit.Async(func() error { return s.Serve(ln) })
	time.Sleep(50 * time.Millisecond) // for it to see its newcomer, of which nothing tells
	kit.Check(t, ln.Close())
	kit.Check(t, kit.Receive(t, served))
}
