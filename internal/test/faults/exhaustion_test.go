//go:build linux

package faults

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"
)

const fewDescriptors = 48

func TestOutOfDescriptorsEvictsIdleConnections(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		s := startChild(t, childSpec{Transport: tr, Descriptors: fewDescriptors})
		const clients = 2 * fewDescriptors
		for range clients {
			s.dial().send(get("/say?in")).wantBody("in")
		}
		m := s.report().Metrics
		if m[closedFor("evicted")] == 0 || m[openConns] == 0 {
			t.Errorf("evicted %d and kept %d, want some of each", m[closedFor("evicted")], m[openConns])
		}
	})
}

func TestOutOfDescriptorsPausesQuietlyAndRecovers(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		s := startChild(t, childSpec{Transport: tr, Descriptors: fewDescriptors})
		var clients []*client
		for i := range 2 * fewDescriptors {
			clients = append(clients, s.dial().send(get(fmt.Sprint("/hold?", i))))
		}
		await(t, "accepting pauses", func() bool { return s.metric(pauses) > 0 })

		// A busy machine only lowers the share of a processor that the server gets.
		began, before := time.Now(), s.report()
		time.Sleep(time.Second)
		after := s.report()
		if used, window := after.CPU-before.CPU, time.Since(began); used > window/3 {
			t.Errorf("it used %v of processor time in %v with nothing to do", used, window)
		}
		if n := len(after.Logs); n == 0 || n > logAllowance(time.Since(began)) || !strings.Contains(after.Logs[0], "descriptors") {
			t.Errorf("want a few records that name the cause, got %d:\n%.2000s", n, strings.Join(after.Logs, ""))
		}

		s.ask("release")
		for i, c := range clients {
			c.wantBody(fmt.Sprint(i)).reset()
		}
		await(t, "every connection has closed", func() bool { return s.metric(openConns) == 0 })
		s.probe()
	})
}

// memoryCap leaves room for the race detector's shadow of the heap. The heap itself
// is held to far less.
const memoryCap = 1 << 30

func (c *child) wantSmallHeap() {
	c.t.Helper()
	if peak := c.report().PeakHeap; peak > 80*mib {
		c.t.Errorf("the heap grew to %d MiB", peak/mib)
	}
}

func TestEndlessInputIsRefusedUnderAMemoryCap(t *testing.T) {
	block := filler(32 * kib)
	cases := []struct {
		name, start, repeated string
		status                int
	}{
		{"request line", "GET /", block, 414},
		{"field", "GET / HTTP/1.1\r\nCookie: ", block, 431},
		{"number of fields", "GET / HTTP/1.1\r\n", strings.Repeat("a: b\r\n", 5000), 431},
		{"declared body", declare("/echo", 1<<30+1<<29), block, 413},
		{"chunk", request("POST", "/echo", chunked) + "ffffffffff\r\n", block, 413},
		{"number of chunks", request("POST", "/echo", chunked), chunks(block, kib), 413},
		{"chunk extension", request("POST", "/echo", chunked) + "1;", block, 400},
		{"trailer", request("POST", "/echo", chunked) + "0\r\nSum: ", block, 431},
	}
	across(t, cleartext, func(t *testing.T, tr transport) {
		s := startChild(t, childSpec{Transport: tr, Memory: memoryCap})
		for _, endless := range cases {
			c := s.dial().send(endless.start)
			c.keepSending(endless.repeated, 0)
			if r, err := c.read(); err != nil || r.StatusCode != endless.status || !r.Close || r.body == "" {
				t.Errorf("an endless %s: got %+v and %v, want %d with a reason and a close", endless.name, r.Response, err, endless.status)
			}
			c.reset()
		}
		s.probe()
		s.wantSmallHeap()
	})
}

func TestUploadsWithinTheirLimitCannotExhaustMemoryTogether(t *testing.T) {
	across(t, cleartext, func(t *testing.T, tr transport) {
		const uploads, size, budget = 128, mib, 4 * mib
		s := startChild(t, childSpec{Transport: tr, Memory: memoryCap, Budget: budget})
		allButOne := []byte(declare("/count", size) + filler(size-1))
		var clients []*client
		var sending sync.WaitGroup
		for range uploads {
			c := s.dial()
			clients = append(clients, c)
			sending.Go(func() { _, _ = c.Write(allButOne) })
		}
		sending.Wait()
		await(t, "the uploads that do not fit are refused", func() bool { return s.metric(refusedFor("memory")) >= uploads-budget/size-1 })
		s.probe()

		for _, c := range clients {
			_, _ = io.WriteString(c, "!")
			r, err := c.read()
			check(t, err)
			if r.body != fmt.Sprint(size) && r.StatusCode != http.StatusServiceUnavailable {
				t.Errorf("got %s %q, want the whole upload counted or refused", r.Status, r.body)
			}
		}
		await(t, "the budget is free", func() bool { return s.metric(bufferedBytes) == 0 })
		s.dial().send(string(allButOne) + "!").wantBody(fmt.Sprint(size))
		s.wantSmallHeap()
	})
}
