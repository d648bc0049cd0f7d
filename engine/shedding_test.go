package engine_test

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync/atomic"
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
		dial, stop := serveInMemory(t, srv)
		defer stop()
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
	})
}

func TestALimitedRouteIsNamedInTheMetricsOnlyIfItsHandlerKnowsIt(t *testing.T) {
	for status, route := range map[int]string{200: "GET /users/*", 404: "other"} {
		_ = new(fasthttp.Response).String()
		synctest.Test(t, func(t *testing.T) {
			var hung atomic.Bool
			srv, err := engine.New(&fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
				if ctx.SetStatusCode(status); hung.Load() {
					time.Sleep(10 * time.Second)
				}
			}}, engine.WithLogger(new(kit.Log).Logger()), engine.WithAdmission(kit.NewGate(t, admission.Config{TargetLatency: 20 * time.Millisecond})))
			kit.Check(t, err)
			dial, stop := serveInMemory(t, srv)
			defer stop()
			routeLines := func() (lines []string) {
				var page strings.Builder
				srv.Metrics().WritePrometheus(&page)
				return regexp.MustCompile(`(?m)^http_route_.*$`).FindAllString(page.String(), -1)
			}
			for i := range 300 {
				if i == 100 {
					if lines := routeLines(); len(lines) > 0 {
						t.Errorf("a healthy server has %q", lines)
					}
					hung.Store(true)
				}
				defer dial().Send(kit.Get(fmt.Sprint("/users/", i))).Close()
				time.Sleep(time.Millisecond)
			}
			labels := `{server_name="default",route="` + route + `"} `
			if lines := routeLines(); len(lines) != 2 || !strings.HasPrefix(lines[0], "http_route_limit"+labels) ||
				lines[1] != fmt.Sprint("http_route_concurrent_requests", labels, kit.ReadMetrics(srv)[kit.Running]) {
				t.Errorf("with replies of %d, the series are %q", status, lines)
			}
		})
	}
}

// serveInMemory serves within a synctest bubble.
func serveInMemory(t *testing.T, srv *engine.Server) (dial func() *kit.Client, stop func()) {
	ln := fasthttputil.NewInmemoryListener()
	served := kit.Async(func() error { return srv.Serve(ln) })
	dial = func() *kit.Client {
		nc, err := ln.Dial()
		kit.Check(t, err)
		return (&kit.Client{T: t}).Over(nc)
	}
	return dial, func() { kit.Check(t, errors.Join(srv.Shutdown(), <-served)) }
}
