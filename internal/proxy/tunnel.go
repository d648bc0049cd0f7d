package proxy

import (
	"errors"
	"io"
	"net"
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
	protocol := x.reply.Header.Peek(fasthttp.HeaderUpgrade)
	if len(protocol) == 0 || !hasToken(x.request.upgrade, protocol) {
		return errors.New("the backend switched to a protocol that was not offered")
	}
	aborted, err := x.conn.Detach()
	if err != nil {
		return err
	}
	x.copyReplyHead(false)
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
		_, _ = x.reader.WriteTo(onlyWriter{client})
	})
	copies.Go(func() {
		defer close(clientEnded)
		buf := buffers.Get().(*[bufferSize]byte)
		defer buffers.Put(buf)
		_, _ = io.CopyBuffer(x.conn, onlyReader{client}, buf[:])
		_ = x.conn.CloseWrite()
	})

	select {
	case <-t.aborted:
	case <-backendEnded:
	case <-clientEnded:
		select {
		case <-t.aborted:
		case <-backendEnded:
		case <-time.After(halfCloseGrace):
		}
	}
	x.conn.Discard()
	_ = client.SetDeadline(longAgo)
	copies.Wait()
	x.finish(false)
}

// onlyReader and onlyWriter hide the methods with which a copy would bring a
// buffer of its own.
type (
	onlyReader struct{ io.Reader }
	onlyWriter struct{ io.Writer }
)
