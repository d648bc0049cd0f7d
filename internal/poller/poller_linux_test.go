package poller

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func pair(t *testing.T) (watched, peer int) {
	t.Helper()
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0)
	must(t, err)
	t.Cleanup(func() { _, _ = unix.Close(fds[0]), unix.Close(fds[1]) })
	return fds[0], fds[1]
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestRunReportsEveryEdgeAndEndsWithClose(t *testing.T) {
	p, err := Open()
	must(t, err)
	fd, peer := pair(t)
	must(t, p.Watch(fd))
	events := make(chan Event, 1)
	go func() {
		defer close(events)
		p.Run(func(batch []Event) { events <- batch[0] })
	}()
	for range 200 {
		_, err := unix.Write(peer, []byte("x"))
		must(t, err)
		if got := <-events; got != (Event{int32(fd), Readable}) {
			t.Fatalf("got %+v", got)
		}
	}
	must(t, unix.Shutdown(peer, unix.SHUT_WR))
	if got := <-events; got.Events&Hangup == 0 {
		t.Errorf("a half-close gave %+v", got)
	}
	p.Close()
	if _, open := <-events; open || p.Watch(peer) == nil || p.Poll(nil) != 0 {
		t.Error("the poller works after Close")
	}
}

func TestAwaitReportsAListenerForAsLongAsItIsReady(t *testing.T) {
	p, err := Open()
	must(t, err)
	defer p.Close()
	fd, peer := pair(t)
	must(t, p.WatchListener(fd))
	if p.Await(time.Now().Add(time.Millisecond)) {
		t.Error("ready with nothing waiting")
	}
	_, err = unix.Write(peer, []byte("x"))
	must(t, err)
	deadline := time.Now().Add(time.Minute)
	for range 2 {
		if !p.Await(deadline) {
			t.Error("not ready with input waiting")
		}
	}
	if p.Interrupt(); p.Await(deadline.Add(time.Minute)) {
		t.Error("a new deadline undid the interruption")
	}
}
