package upstream

import (
	"fmt"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestAUnixSocketWithAFullQueueIsWaitedFor(t *testing.T) {
	path := fmt.Sprintf("@fastserve-test-%d-%d", os.Getpid(), time.Now().UnixNano())
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_STREAM, 0)
	if err != nil || unix.Bind(fd, &unix.SockaddrUnix{Name: path}) != nil || unix.Listen(fd, 0) != nil {
		t.Fatalf("cannot listen: %v", err)
	}
	defer unix.Close(fd)
	opts := Options{Targets: []Target{{Path: path}}}
	p := startPool(t, opts)
	if _, err := p.Acquire(Claim{}); err != nil { // which fills the queue
		t.Fatal(err)
	}
	opts.ConnectTimeout = 20 * time.Millisecond
	p.Reconfigure(opts)
	p.mustFail(Claim{}, ErrTimeout)

	opts.ConnectTimeout = 15 * time.Second
	p.Reconfigure(opts)
	time.AfterFunc(20*time.Millisecond, func() {
		if accepted, _, err := unix.Accept(fd); err == nil {
			unix.Close(accepted)
		}
	})
	if _, err := p.Acquire(Claim{}); err != nil {
		t.Error(err)
	}
}
