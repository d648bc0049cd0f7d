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

	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/internal/test/kit"
)

const fewDescriptors = 48

func TestOutOfDescriptorsEvictsIdleConnections(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		s := startChild(t, childSpec{Transport: tr, Descriptors: fewDescriptors})
		const clients = 2 * fewDescriptors
		for range clients {
			s.Dial().Send(kit.Get("/say?in")).WantBody("in")
		}
		m := s.report().Metrics
		if m[kit.ClosedFor("evicted")] == 0 || m[kit.OpenConns] == 0 {
			t.Errorf("evicted %d and kept %d, want some of each", m[kit.ClosedFor("evicted")], m[kit.OpenConns])
		}
	})
}

func TestOutOfDescriptorsPausesQuietlyAndRecovers(t *testing.T) {
	kit.Across(t, costly, func(t *testing.T, tr kit.Transport) {
		s := startChild(t, childSpec{Transport: tr, Descriptors: fewDescriptors})
		var clients []*kit.Client
		for i := range 2 * fewDescriptors {
			clients = append(clients, s.Dial().Send(kit.Get(fmt.Sprint("/hold?", i))))
		}
		kit.Eventually(t, "accepting pauses", func() bool { return s.Metric(kit.Pauses) > 0 })

		// A busy machine only lowers the share of a processor that the server gets.
		began, before := time.Now(), s.report()
		time.Sleep(time.Second)
		after := s.report()
		if used, window := after.CPU-before.CPU, time.Since(began); used > window/3 {
			t.Errorf("it used %v of processor time in %v with nothing to do", used, window)
		}
		if tr.Wrapped {
			after.Logs = after.Logs[1:] // which says that it is
		}
		if n := len(after.Logs); n == 0 || n > logAllowance(time.Since(began)) || !strings.Contains(after.Logs[0], "descriptors") {
			t.Errorf("want a few records that name the cause, got %d:\n%.2000s", n, strings.Join(after.Logs, ""))
		}

		s.ask("release")
		for i, c := range clients {
			c.WantBody(fmt.Sprint(i)).Reset()
		}
		kit.Eventually(t, "every connection has closed", func() bool { return s.Metric(kit.OpenConns) == 0 })
		probe(s.Endpoint)
	})
}

// memoryCap leaves room for the race detector's shadow of the heap. The heap itself
// is held to far less.
const memoryCap = 1 << 30

func (c *child) wantSmallHeap() {
	c.T.Helper()
	if peak := c.report().PeakHeap; peak > 80*mib {
		c.T.Errorf("the heap grew to %d MiB", peak/mib)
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
		{"declared body", kit.Declare("/echo", 1<<30+1<<29), block, 413},
		{"chunk", kit.DeclareChunks("/echo") + "ffffffffff\r\n", block, 413},
		{"number of chunks", kit.DeclareChunks("/echo"), chunks(block, kib), 413},
		{"chunk extension", kit.DeclareChunks("/echo") + "1;", block, 400},
		{"trailer", kit.DeclareChunks("/echo") + "0\r\nSum: ", block, 431},
	}
	kit.Across(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
		s := startChild(t, childSpec{Transport: tr, Memory: memoryCap})
		for _, endless := range cases {
			c := s.Dial().Send(endless.start)
			c.KeepSending(endless.repeated, 0)
			if r, err := c.TryReply(); err != nil || r.StatusCode != endless.status || !r.Close || r.Text == "" {
				t.Errorf("an endless %s: got %+v and %v, want %d with a reason and a close", endless.name, r.Response, err, endless.status)
			}
			c.Reset()
		}
		probe(s.Endpoint)
		s.wantSmallHeap()
	})
}

func TestEndlessHTTP2InputIsRefusedUnderAMemoryCap(t *testing.T) {
	fields := frame(http2.FrameContinuation, 0, 1, block("cookie", filler(8*kib)))
	cases := map[string]struct{ start, repeated string }{
		"head":         {unfinishedHead, fields},
		"empty head":   {unfinishedHead, frame(http2.FrameContinuation, 0, 1, "")},
		"field":        {unfinishedHead + frame(http2.FrameContinuation, 0, 1, "\x00\x01a\x7f\xff\xff\xff\x7f"), fields},
		"trailer":      {postFrame(1, "/echo") + frame(http2.FrameHeaders, http2.FlagHeadersEndStream, 1, ""), fields},
		"empty body":   {postFrame(1, "/echo"), frame(http2.FrameData, 0, 1, "")},
		"run of PINGs": {"", pingFrame},
	}
	kit.Across(t, kit.HTTP2[:3], func(t *testing.T, tr kit.Transport) {
		s := startChild(t, childSpec{Transport: tr, Memory: memoryCap})
		for name, endless := range cases {
			t.Log("an endless", name)
			c := s.DialRaw(nil).Send(preface(kib)+endless.start).KeepSending(strings.Repeat(endless.repeated, 10), 0)
			c.Rest()
			c.Reset()
		}
		for _, start := range []string{kit.Declare("/echo", 1<<30), kit.DeclareChunks("/echo") + "ffffffffff\r\n"} {
			c := s.Dial().Send(start).KeepSending(filler(32*kib), time.Millisecond)
			c.WantFailure(http.StatusRequestEntityTooLarge)
			c.Reset()
		}
		probe(s.Endpoint)
		s.wantSmallHeap()
	})
}

func TestUploadsWithinTheirLimitCannotExhaustMemoryTogether(t *testing.T) {
	kit.Across(t, []kit.Transport{kit.Polled, kit.Wrapped}, func(t *testing.T, tr kit.Transport) {
		const uploads, size, budget = 128, mib, 4 * mib
		s := startChild(t, childSpec{Transport: tr, Memory: memoryCap, Budget: budget})
		allButOne := []byte(kit.Declare("/count", size) + filler(size-1))
		var clients []*kit.Client
		var sending sync.WaitGroup
		for range uploads {
			c := s.Dial()
			clients = append(clients, c)
			sending.Go(func() { _, _ = c.Write(allButOne) })
		}
		sending.Wait()
		kit.Eventually(t, "the uploads that do not fit are refused", func() bool { return s.Metric(kit.RefusedFor("memory")) >= uploads-budget/size-1 })
		probe(s.Endpoint)

		for _, c := range clients {
			_, _ = io.WriteString(c, "!")
			r, err := c.TryReply()
			kit.Check(t, err)
			if r.Text != fmt.Sprint(size) && r.StatusCode != http.StatusServiceUnavailable {
				t.Errorf("got %s %q, want the whole upload counted or refused", r.Status, r.Text)
			}
		}
		kit.Eventually(t, "the budget is free", func() bool { return s.Metric(kit.Buffered) == 0 })
		s.Dial().Send(string(allButOne) + "!").WantBody(fmt.Sprint(size))
		s.wantSmallHeap()
	})
}
