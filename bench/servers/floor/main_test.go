package main

import (
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestEachBlankLineGetsOneReplyUpToTheBatchSize(t *testing.T) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		t.Fatal(err)
	}
	client, server := fds[0], fds[1]
	defer unix.Close(client)
	defer unix.Close(server)
	buf := make([]byte, 4096)
	for _, requests := range []int{1, maxBatch, maxBatch + 1} {
		if _, err := unix.Write(client, []byte(strings.Repeat("GET /\r\n\r\n", requests))); err != nil {
			t.Fatal(err)
		}
		usable := answer(server, buf, []byte(strings.Repeat("ok", maxBatch)))
		if usable != (requests <= maxBatch) {
			t.Fatalf("%d requests: usable = %v", requests, usable)
		}
		if n, _ := unix.Read(client, buf); usable && n != 2*requests {
			t.Errorf("%d requests got %d bytes", requests, n)
		}
	}
}
