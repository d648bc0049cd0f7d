//go:build linux

package faults

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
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
	across(t, allTransports, func(t *testing.T, tr transport) {
		s := newServer(t, &fasthttp.Server{}, engine.WithDrainDelay(time.Hour))
		check(t, s.stop())
		ln, err := listen()
		check(t, err)
		check(t, next(t, "Serve to return", async(func() error { return tr.serve(s.Server, ln) })))
		wantClosed(t, ln)
	})
}

func TestShutdownRacingServeEndsBoth(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		for i := range 30 {
			s := newServer(t, &fasthttp.Server{})
			ln, err := listen()
			check(t, err)
			served := async(func() error { return tr.serve(s.Server, ln) })
			time.Sleep(time.Duration(i/2) * 20 * time.Microsecond) // moves the race along
			if i%2 == 0 {
				check(t, s.stop())
			} else {
				check(t, s.force())
			}
			check(t, next(t, "Serve to return", served))
			await(t, "the listener is closed", func() bool { return ln.(*net.TCPListener).SetDeadline(time.Time{}) != nil })
		}
	})
}

func TestShutdownAfterServeReturnedDrainsItsConnections(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		s := newServer(t, &fasthttp.Server{})
		ln, err := listen()
		check(t, err)
		served := async(func() error { return tr.serve(s.Server, ln) })
		c := endpoint{t, tr, ln.Addr().String()}.dial().send(get("/hold?late"))
		s.awaitMetric(running, 1)
		check(t, ln.Close())
		check(t, next(t, "Serve to return", served))

		stopped := async(s.stop)
		s.release()
		c.wantBody("late").wantEnd()
		c.reset()
		check(t, next(t, "Shutdown to return", stopped))
	})
}

func TestServingAgainAfterTheListenerClosedWorks(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		s := newServer(t, &fasthttp.Server{})
		for range 8 { // the loops stop and start again, or are caught about to
			ln, err := listen()
			check(t, err)
			served := async(func() error { return tr.serve(s.Server, ln) })
			endpoint{t, tr, ln.Addr().String()}.probe()
			check(t, ln.Close())
			check(t, next(t, "Serve to return", served))
		}
	})
}

func TestConcurrentShutdownsAllWaitForTheHandler(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{})
		c := s.dial().send(get("/hold?done"))
		s.awaitMetric(running, 1)
		witness := s.dial().send(get("/say")).wantBody("")

		var calls sync.WaitGroup
		defer calls.Wait()
		defer s.release()
		for range 8 {
			calls.Go(func() {
				if err := s.stop(); err != nil || s.GetOpenConnectionsCount() > 0 {
					t.Errorf("Shutdown returned %v with %d connections open", err, s.GetOpenConnectionsCount())
				}
			})
		}
		witness.wantEnd() // by when the drain is well under way
		s.release()
		if got := c.wantLast(200).body; got != "done" {
			t.Errorf("got %q", got)
		}
		c.reset()
		calls.Wait()
		check(t, s.Shutdown())
	})
}

func TestSecondShutdownWithLessTimeEndsTheFirst(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		s := start(t, tr, &fasthttp.Server{}, engine.WithShutdownTimeout(0))
		c := s.dial().send(get("/hold"))
		s.awaitMetric(running, 1)
		witness := s.dial()
		s.awaitMetric(idleConns, 1)
		first := async(s.Shutdown)
		witness.wantEnd()

		for _, err := range []error{s.force(), next(t, "the first Shutdown", first)} {
			if !errors.Is(err, context.Canceled) {
				t.Errorf("got %v, want an error that wraps the context's", err)
			}
		}
		c.wantCut()
	})
}

func TestShutdownServesThoseQueuedBehindTheCeiling(t *testing.T) {
	t.Parallel()
	s := start(t, epoll, &fasthttp.Server{}, engine.WithMaxConnections(1))
	clients := []*client{s.dial().send(get("/hold?0"))}
	s.awaitMetric(running, 1)
	for i := 1; i <= 10; i++ {
		clients = append(clients, s.dial().send(get(fmt.Sprint("/say?", i))))
	}
	s.awaitMetric(pauses, 1)
	stopped := async(s.stop)
	s.release()
	for i, c := range clients {
		c.wantBody(fmt.Sprint(i)).reset()
	}
	check(t, next(t, "Shutdown to return", stopped))
}

// The whole reply is in the kernel, so the connection looks idle. A socket that was
// closed would answer the next request with a reset, and drop what it had yet to send.
func TestDrainDoesNotDestroyAReplyStillOnItsWay(t *testing.T) {
	across(t, allTransports, func(t *testing.T, tr transport) {
		const size = 3 * socketBuffer // more than one end's buffer, and less than both
		s := start(t, tr, &fasthttp.Server{})
		c := s.dial().send(get(sized("/bytes", size))).awaitBytes()
		s.awaitMetric(idleConns, 1)
		stopped := async(s.stop)
		s.awaitMetric(idleConns, 0)
		time.Sleep(100 * time.Millisecond) // for a close, if one is coming
		c.send(get("/say?next")).wantBody(filler(size)).reset()
		check(t, next(t, "Shutdown to return", stopped))
	})
}
