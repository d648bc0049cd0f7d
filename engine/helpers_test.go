package engine_test

import (
	"context"
	"sync"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestMain(m *testing.M) { kit.Main(m) }

// echo replies with the path and the body.
func echo(ctx *fasthttp.RequestCtx) {
	ctx.Write(ctx.Path())
	ctx.Write(ctx.PostBody())
}

// A barrier holds the requests for /hold in their handler, and echoes all.
type barrier struct {
	entered chan struct{}
	opened  chan struct{}
	open    func()
}

func newBarrier(t *testing.T) *barrier {
	b := &barrier{entered: make(chan struct{}, 1024), opened: make(chan struct{})}
	b.open = sync.OnceFunc(func() { close(b.opened) })
	context.AfterFunc(t.Context(), b.open)
	return b
}

func (b *barrier) handle(ctx *fasthttp.RequestCtx) {
	if string(ctx.Path()) == "/hold" {
		b.entered <- struct{}{}
		<-b.opened
	}
	echo(ctx)
}

// hold returns a client whose request is in the handler.
func (b *barrier) hold(s *kit.Server) *kit.Client {
	s.T.Helper()
	c := s.Dial().Send(kit.Get("/hold"))
	kit.Receive(s.T, b.entered)
	return c
}
