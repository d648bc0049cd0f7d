package lifecycle

import (
	"context"
	"errors"
	"io"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/valyala/fasthttp"
)

func taking(d time.Duration) func(context.Context) error {
	return func(context.Context) error {
		time.Sleep(d)
		return nil
	}
}

func TestReadyOnlyOnceEveryWarmUpHasEnded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r Readiness
		quick, slow := r.WarmUp(time.Minute, taking(time.Second)), r.WarmUp(0, taking(time.Hour))
		if err := <-quick; err != nil || r.Phase() != WarmingUp {
			t.Errorf("after one of two: %v, %v", err, r.Phase())
		}
		if err := <-slow; err != nil || r.Phase() != Ready {
			t.Errorf("after both: %v, %v", err, r.Phase())
		}
	})
}

func TestAWarmUpThatGoesWrongEndsTheWaitAndSaysHow(t *testing.T) {
	for want, f := range map[string]func(context.Context) error{
		"EOF":               func(context.Context) error { return io.EOF },
		"panicked: no disk": func(context.Context) error { panic("no disk") },
		"Goexit":            func(context.Context) error { runtime.Goexit(); return nil },
	} {
		var r Readiness
		outcome := r.WarmUp(0, f)
		if err := <-outcome; err == nil || !strings.Contains(err.Error(), want) || r.Phase() != Ready {
			t.Errorf("got %v and %v, want %q and ready", err, r.Phase(), want)
		}
		if _, open := <-outcome; open {
			t.Errorf("%s: the channel was not closed", want)
		}
	}
}

func TestAWarmUpThatOverrunsIsCancelledAndNotWaitedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var r Readiness
		start, late := time.Now(), make(chan error)
		err := <-r.WarmUp(time.Second, func(ctx context.Context) error {
			time.Sleep(time.Hour)
			late <- ctx.Err()
			return nil
		})
		if !errors.Is(err, context.DeadlineExceeded) || time.Since(start) != time.Second || r.Phase() != Ready {
			t.Errorf("got %v after %v, in phase %v", err, time.Since(start), r.Phase())
		}
		if <-late == nil {
			t.Error("the warm-up's context was not cancelled")
		}
	})
}

func TestProbesFollowThePhaseAndDrainingIsFinal(t *testing.T) {
	var r Readiness
	app := r.Middleware(func(ctx *fasthttp.RequestCtx) { ctx.SetBodyString("app") })
	expect := func(h fasthttp.RequestHandler, path string, code int, body string) {
		t.Helper()
		var ctx fasthttp.RequestCtx
		ctx.Request.SetRequestURI(path)
		if h(&ctx); ctx.Response.StatusCode() != code || string(ctx.Response.Body()) != body {
			t.Errorf("%s while %v: %d %s, want %d %s", path, r.Phase(), ctx.Response.StatusCode(), ctx.Response.Body(), code, body)
		}
	}
	expectReadiness := func(code int, body string) {
		t.Helper()
		for _, h := range []fasthttp.RequestHandler{r.Handle, app} {
			expect(h, "/health/ready?from=lb", code, body)
			expect(h, "/health/live", 200, `{"status":"live"}`)
			expect(h, "/health", 200, `{"status":"live"}`)
		}
		expect(app, "/health/db", 200, "app")
		expect(r.Handle, "/health/db", 404, "404 Page not found")
	}

	expectReadiness(200, `{"status":"ready"}`)
	finish := make(chan error)
	outcome := r.WarmUp(0, func(context.Context) error { return <-finish })
	expectReadiness(503, `{"status":"warming up"}`)
	r.Drain()
	expectReadiness(503, `{"status":"draining"}`)
	close(finish)
	if err := <-outcome; err != nil {
		t.Fatal(err)
	}
	expectReadiness(503, `{"status":"draining"}`)
}
