package bridge

import (
	"io"
	"reflect"
	"sync"

	"github.com/valyala/bytebufferpool"
)

var (
	requestBuffer   = find[requestCtx, *bytebufferpool.ByteBuffer]("Request.body")
	replyBuffer     = find[requestCtx, *bytebufferpool.ByteBuffer]("Response.body")
	ctxDeadlineLock = find[requestCtx, sync.Mutex]("deadlineMu")
)

// RequestBuffer returns the context's own memory for a request's body, which may be
// left from an earlier one.
func (c *Context) RequestBuffer() []byte { return bytesOf(*requestBuffer.of(&c.RequestCtx)) }

// ReplyBuffer is RequestBuffer for the reply.
func (c *Context) ReplyBuffer() []byte { return bytesOf(*replyBuffer.of(&c.RequestCtx)) }

// DropRequestBuffer leaves that memory to the collector. Unlike ReleaseBody, it
// closes no stream and keeps a raw body.
func (c *Context) DropRequestBuffer() { *requestBuffer.of(&c.RequestCtx) = nil }

// DropReplyBuffer is DropRequestBuffer for the reply.
func (c *Context) DropReplyBuffer() { *replyBuffer.of(&c.RequestCtx) = nil }

func bytesOf(b *bytebufferpool.ByteBuffer) []byte {
	if b == nil {
		return nil
	}
	return b.B
}

// UnlessWriteDeadline calls set, unless user code has set a write deadline through
// the context since TakeDeadlines. One that it sets meanwhile takes effect afterwards.
func (c *Context) UnlessWriteDeadline(set func()) {
	lock := ctxDeadlineLock.of(&c.RequestCtx)
	lock.Lock()
	defer lock.Unlock()
	if !ctxReplyBy.of(&c.RequestCtx).Load() {
		set()
	}
}

// Compressing returns a channel that closes when the goroutine which compresses a
// reply's stream has stopped reading its source, or nil if none was started.
func Compressing(stream io.Reader) <-chan struct{} {
	v := reflect.ValueOf(stream)
	if !v.IsValid() || v.Type().String() != "*fasthttp.compressedBodyStream" {
		return nil
	}
	output, done := v.Elem().FieldByName("r"), v.Elem().FieldByName("done")
	if !output.IsValid() || output.IsZero() || !done.IsValid() || done.Type() != reflect.TypeFor[chan struct{}]() {
		return nil
	}
	return *(*chan struct{})(done.Addr().UnsafePointer())
}
