package listeners

import (
	"io"
	"testing"
	"testing/synctest"
	"time"

	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/fasthttputil"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestAnInMemoryListenerKeepsTheTimeOfASynctestBubble(t *testing.T) {
	// fasthttp starts a goroutine that never ends for the first reply's date.
	_ = new(fasthttp.Response).String()
	for range 2 { // nothing of one bubble may reach the next
		synctest.Test(t, func(t *testing.T) {
			srv, err := engine.New(&fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
				_ = ctx.Request.BodyWriteTo(ctx)
				time.Sleep(10 * time.Second)
			}}, engine.WithH2C())
			kit.Check(t, err)
			ln := fasthttputil.NewInmemoryListener()
			served := kit.Async(func() error { return srv.Serve(ln) })
			dial := func() *kit.Client {
				nc, err := ln.Dial()
				kit.Check(t, err)
				return (&kit.Client{T: t}).Over(nc)
			}

			c := dial().Send(kit.DeclareChunks("/") + "1\r\na\r\n")
			synctest.Wait()
			c.Send("0\r\n\r\n").WantBody("a")
			idleSince := time.Now()
			_, _ = io.ReadAll(c.In)
			if idle := time.Since(idleSince); idle < 2*time.Minute || idle > 2*time.Minute+time.Second {
				t.Errorf("closed after %v idle", idle)
			}

			h2 := h2client.New(dial().Conn, h2client.Config{})
			_, err = h2.Get("/").Reply()
			kit.Check(t, err)
			h2.Close()

			kit.Check(t, srv.Shutdown())
			kit.Check(t, <-served)
		})
	}
}
