package proxy

import (
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
)

// halfCloseGrace is how long a backend has to finish once its client has.
const halfCloseGrace = 5 * time.Second

// tunnel carries bytes both ways after a switch of protocols.
type tunnel struct {
	x       atomic.Pointer[exchange] // taken by run or Close, whichever is first
	aborted <-chan struct{}
}

// tunnelKey holds a request's tunnel among its user values.
type tunnelKey struct{}

func (x *exchange) startTunnel() error {
	var protocol []byte
	if i := slices.IndexFunc(x.reply.fields, func(f field) bool { return f.kind == upgradeField }); i >= 0 {
		protocol = x.reply.fields[i].value
	}
	if len(protocol) == 0 || !hasToken(x.request.upgrade, protocol) {
		return errors.New("the backend switched to a protocol that was not offered")
	}
	aborted, err := x.conn.Detach()
	if err != nil {
		return err
	}
	x.judge(nil)
	x.conn.IgnoreDone()
	x.copyReplyHead(noBody)
	x.ctx.Response.Header.Set(fasthttp.HeaderConnection, "Upgrade")
	x.ctx.Response.Header.SetBytesV(fasthttp.HeaderUpgrade, protocol)

	t := &tunnel{aborted: aborted}
	t.x.Store(x)
	// The server never calls run if it cannot send the 101, but it always closes
	// the user values.
	x.ctx.SetUserValue(tunnelKey{}, t)
	x.ctx.Hijack(t.run)
	return nil
}

// Close releases a tunnel that never ran.
func (t *tunnel) Close() error {
	if x := t.x.Swap(nil); x != nil {
		x.finish(false)
	}
	return nil
}

// run reads both sides through the buffers that read their heads, since a first
// frame often shares a write with the head before it.
func (t *tunnel) run(client net.Conn) {
	x := t.x.Swap(nil)
	if x == nil {
		return
	}
	var copies sync.WaitGroup
	clientEnded, backendEnded := make(chan struct{}), make(chan struct{})
	copies.Go(func() {
		defer close(backendEnded)
		_, _ = x.reader.WriteTo(struct{ io.Writer }{client})
	})
	copies.Go(func() {
		defer close(clientEnded)
		_, _ = pump(x.conn, client)
		_ = x.conn.CloseWrite()
	})

	// What a client sent before it closed must still get through, and it may be
	// waiting for the answer.
	var grace time.Duration
	select {
	case <-t.aborted:
	case <-backendEnded:
	case <-clientEnded:
		grace = halfCloseGrace
	case <-x.done:
		if !x.proxy.draining() {
			grace = halfCloseGrace
		}
	}
	select {
	case <-t.aborted:
	case <-backendEnded:
	case <-time.After(grace):
	}
	x.conn.Discard()
	_ = client.SetDeadline(longAgo)
	copies.Wait()
	x.finish(false)
}
