package engine_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/fasthttputil"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestEachEpisodeOfSheddingLogsItsStartAndItsEnd(t *testing.T) {
	_ = new(fasthttp.Response).String() // fasthttp's goroutine for dates must start outside the bubble
	synctest.Test(t, func(t *testing.T) {
		var log kit.Log
		b := newBarrier(t)
		srv, err := engine.New(&fasthttp.Server{Handler: b.handle}, engine.WithLogger(log.Logger()),
			engine.WithAdmission(kit.NewGate(t, admission.Config{MaxRequests: 1})), engine.WithMaxBufferedBytes(64<<10))
		kit.Check(t, err)
		ln := fasthttputil.NewInmemoryListener()
		served := kit.Async(func() error { return srv.Serve(ln) })
		dial := func() *kit.Client {
			nc, err := ln.Dial()
			kit.Check(t, err)
			return (&kit.Client{T: t}).Over(nc)
		}
		var seen int
		wantLines := func(after time.Duration, texts ...string) {
			t.Helper()
			time.Sleep(after)
			synctest.Wait()
			lines := log.Records()[seen:]
			if seen += len(lines); len(lines) != len(texts) || len(lines) > 0 && !strings.Contains(lines[0], texts[0]) {
				t.Fatalf("logged %q, want %q", lines, texts)
			}
		}

		held := dial().Send(kit.Get("/hold"))
		time.Sleep(time.Second / 2)
		seen = len(log.Records()) // a line about the listener
		wantLines(10 * time.Second)

		dial().Send(kit.Get("/")).Want(503)
		wantLines(time.Second, `msg="shedding load" server=default refused.limit=1 refused.queue_delay=0 refused.memory=0`)
		for range 3 { // pauses do not end it
			wantLines(3 * time.Second)
			dial().Send(kit.Get("/")).Want(503)
		}
		wantLines(6*time.Second, `msg="stopped shedding load" server=default lasted=11s refused.limit=4 refused.queue_delay=0 refused.memory=0`)

		b.open()
		held.Want(200)
		upload := kit.Declare("/", 100<<10) + strings.Repeat("x", 50<<10)
		first := dial().Send(upload)
		wantLines(2 * time.Second) // its lease on the ticket ends
		second := dial().Send(upload)
		second.Want(503)
		wantLines(time.Second, `msg="shedding load" server=default refused.limit=0 refused.queue_delay=0 refused.memory=`)

		first.Close()
		second.Close()
		kit.Check(t, srv.Shutdown())
		kit.Check(t, <-served)
	})
}
