//go:build linux

package faults

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// force shuts the server down with no time allowed.
func (s *server) force() error {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return s.ShutdownWithContext(ctx)
}

func wantClosed(t *testing.T, ln net.Listener) {
	t.Helper()
	if err := ln.Close(); !errors.Is(err, net.ErrClosed) {
		t.Fatal("the listener was left open")
	}
}

func TestServeAfterShutdownClosesItsListener(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := newServer(t, &fasthttp.Server{}, engine.WithDrainDelay(time.Hour))
		kit.Check(t, s.Stop())
		ln, err := kit.Listen()
		kit.Check(t, err)
		kit.Check(t, kit.Receive(t, kit.Async(func() error { return tr.Serve(s.Server.Server, ln) })))
		wantClosed(t, ln)
	})
}

func TestShutdownRacingServeEndsBoth(t *testing.T) {
	kit.Across(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
		for i := range 30 {
			s := newServer(t, &fasthttp.Server{})
			ln, err := kit.Listen()
			kit.Check(t, err)
			served := kit.Async(func() error { return tr.Serve(s.Server.Server, ln) })
			time.Sleep(time.Duration(i/2) * 20 * time.Microsecond) // moves the race along
			if i%2 == 0 {
				kit.Check(t, s.Stop())
			} else {
				kit.Check(t, s.force())
			}
			kit.Check(t, kit.Receive(t, served))
			kit.Eventually(t, "the listener is closed", func() bool { return ln.(*net.TCPListener).SetDeadline(time.Time{}) != nil })
		}
	})
}

func TestShutdownAfterServeReturnedDrainsItsConnections(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		s := newServer(t, &fasthttp.Server{})
		ln, err := kit.Listen()
		kit.Check(t, err)
		served := kit.Async(func() error { return tr.Serve(s.Server.Server, ln) })
		c := kit.Endpoint{T: t, Transport: tr, Addr: ln.Addr().String()}.Dial().Send(kit.Get("/hold?late"))
		s.AwaitMetric(kit.Running, 1)
		kit.Check(t, ln.Close())
		kit.Check(t, kit.Receive(t, served))

		stopped := kit.Async(s.Stop)
		s.release()
		c.WantBody("late").WantEnd()
		c.Reset()
		kit.Check(t, kit.Receive(t, stopped))
	})
}

func TestServingAgainAfterTheListenerClosedWorks(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		s := newServer(t, &fasthttp.Server{})
		for range 8 { // the loops stop and start again, or are caught about to
			ln, err := kit.Listen()
			kit.Check(t, err)
			served := kit.Async(func() error { return tr.Serve(s.Server.Server, ln) })
			probe(kit.Endpoint{T: t, Transport: tr, Addr: ln.Addr().String()})
			kit.Check(t, ln.Close())
			kit.Check(t, kit.Receive(t, served))
		}
	})
}

func TestConcurrentShutdownsAllWaitForTheHandler(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		c := s.Dial().Send(kit.Get("/hold?done"))
		s.AwaitMetric(kit.Running, 1)
		witness := s.Dial().Send(kit.Get("/say")).WantBody("")

		var calls sync.WaitGroup
		defer calls.Wait()
		defer s.release()
		for range 8 {
			calls.Go(func() {
				if err := s.Stop(); err != nil || s.GetOpenConnectionsCount() > 0 {
					t.Errorf("Shutdown returned %v with %d connections open", err, s.GetOpenConnectionsCount())
				}
			})
		}
		witness.WantEnd() // by when the drain is well under way
		s.release()
		if got := c.WantLast(200).Text; got != "done" {
			t.Errorf("got %q", got)
		}
		c.Reset()
		calls.Wait()
		kit.Check(t, s.Shutdown())
	})
}

func TestSecondShutdownWithLessTimeEndsTheFirst(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithShutdownTimeout(0))
		c := s.Dial().Send(kit.Get("/hold"))
		s.AwaitMetric(kit.Running, 1)
		witness := s.Dial()
		s.AwaitMetric(kit.IdleConns, 1)
		first := kit.Async(s.Shutdown)
		witness.WantEnd()

		for _, err := range []error{s.force(), kit.Receive(t, first)} {
			if !errors.Is(err, context.Canceled) {
				t.Errorf("got %v, want an error that wraps the context's", err)
			}
		}
		c.Rest()
	})
}

func TestShutdownServesThoseQueuedBehindTheCeiling(t *testing.T) {
	kit.Across(t, []kit.Transport{kit.Polled, kit.HTTP2[0]}, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithMaxConnections(1))
		clients := []*kit.Client{s.Dial().Send(kit.Get("/hold?0"))}
		s.AwaitMetric(kit.Running, 1)
		for i := 1; i <= 10; i++ {
			clients = append(clients, s.Dial().Send(kit.Get(fmt.Sprint("/say?", i))))
		}
		s.AwaitMetric(kit.Pauses, 1)
		stopped := kit.Async(s.Stop)
		s.release()
		for i, c := range clients {
			c.WantBody(fmt.Sprint(i)).Reset()
		}
		kit.Check(t, kit.Receive(t, stopped))
	})
}

// The whole reply is in the kernel, so the connection looks idle. A socket that was
// closed would answer the next request with a reset, and drop what it had yet to send.
func TestDrainDoesNotDestroyAReplyStillOnItsWay(t *testing.T) {
	kit.Across(t, slices.Concat(kit.Transports, kit.Deaf), func(t *testing.T, tr kit.Transport) {
		const size = 3 * kit.SocketBuffer // more than one end's buffer, and less than both
		s := start(t, tr, &fasthttp.Server{})
		c := s.Dial().Send(kit.Get(sized("/bytes", size))).AwaitBytes()
		s.AwaitMetric(kit.IdleConns, 1)
		stopped := kit.Async(s.Stop)
		s.AwaitMetric(kit.IdleConns, 0)
		time.Sleep(100 * time.Millisecond) // for a close, if one is coming
		c.Send(kit.Get("/say?next")).WantBody(filler(size)).Reset()
		kit.Check(t, kit.Receive(t, stopped))
	})
}
