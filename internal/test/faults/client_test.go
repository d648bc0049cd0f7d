//go:build linux

package faults

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/fastserve/fastserve/internal/test/kit"
)

// probe checks that a newcomer is served.
func probe(e kit.Endpoint) {
	e.T.Helper()
	c := e.Dial()
	c.Send(kit.Get("/say?probe")).WantBody("probe")
	c.Reset()
}

// chunks encodes body in chunks of the given size, without the last, empty one.
func chunks(body string, size int) string {
	var b strings.Builder
	for ; body != ""; body = body[min(size, len(body)):] {
		fmt.Fprintf(&b, "%x\r\n%s\r\n", min(size, len(body)), body[:min(size, len(body))])
	}
	return b.String()
}

func postChunks(target, body string, size int) string {
	return kit.DeclareChunks(target) + chunks(body, size) + "0\r\n\r\n"
}

const cycle = "0123456789abcdefghijklmnopqrstuvwxyz_"

var madeFiller = strings.Repeat(cycle, 4*mib/len(cycle)+1)

// filler returns n bytes in which a shifted or repeated part shows.
func filler(n int) string {
	if n <= len(madeFiller) {
		return madeFiller[:n]
	}
	return strings.Repeat(cycle, n/len(cycle)+1)[:n]
}

// flood repeats text until the server stops reading, and returns how many times
// all of it was sent. Nothing more can be sent afterwards.
func flood(c *kit.Client, text string) (times int) {
	c.T.Helper()
	c.Send(text) // and any handshake, with no hurry
	for times = 1; times*len(text) < 8*kit.BeyondKernel; times++ {
		kit.Check(c.T, c.SetWriteDeadline(time.Now().Add(200*time.Millisecond)))
		if err := c.TrySend(text); errors.Is(err, os.ErrDeadlineExceeded) {
			return times
		} else if err != nil {
			c.T.Fatal(err)
		}
	}
	c.T.Fatalf("the server took %d bytes and was still reading", times*len(text))
	return times
}
