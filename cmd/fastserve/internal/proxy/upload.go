package proxy

import (
	"io"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/upstream"
)

// longAgo is a deadline that has passed.
var longAgo = time.Unix(1, 0)

// upload streams a request's body to the backend from a goroutine of its own. A
// backend may answer before it has read the body, or while it reads, and would
// block for ever if no one took the reply meanwhile.
type upload struct {
	// Immutable.
	ctx      *fasthttp.RequestCtx
	settings *settings
	conn     *upstream.Conn
	body     io.Reader
	length   int64 // or chunked
	live     bool  // body waits for the client
	ended    chan struct{}

	received atomic.Bool             // the whole body has been read
	fault    atomic.Pointer[failure] // what was wrong with it
	sent     bool                    // the backend has all of it; read after ended
}

func startUpload(x *exchange) *upload {
	u := &upload{
		ctx: x.ctx, settings: x.settings, conn: x.conn,
		body: x.request.stream, length: int64(x.request.length), live: x.request.stillComing,
		ended: make(chan struct{}),
	}
	go func() {
		defer close(u.ended)
		if fault := u.run(); fault != nil {
			// Closing in mid-body is the only way to tell the backend that the
			// request is not whole. It also ends the wait for a reply.
			u.fault.Store(fault)
			u.conn.Discard()
		}
	}()
	return u
}

// A chunk is framed where it was read: its size goes before it, a CRLF after.
const (
	chunkPrefix = len("8000\r\n")
	chunkSuffix = len("\r\n")
)

// run returns a failure only if it is the client's.
func (u *upload) run() *failure {
	buf := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buf)
	data := buf[chunkPrefix : bufferSize-chunkSuffix]

	for total := int64(0); !u.received.Load(); {
		var n int
		var err error
		u.conn.Excuse(func() { n, err = u.body.Read(data) })
		total += int64(n)
		switch {
		case err != nil && err != io.EOF:
			return bodyFailure(err)
		case u.settings.tooLarge(total):
			return errBodyTooLarge
		case u.length != chunked && (total > u.length || err == io.EOF && total < u.length):
			return errBadBody
		}
		u.received.Store(err == io.EOF || total == u.length)

		piece := data[:n]
		if u.length == chunked && n > 0 {
			piece = frameChunk(buf, n)
		}
		if _, err := u.conn.Write(piece); err != nil {
			return nil
		}
	}
	if u.length == chunked {
		if _, err := u.conn.Write(appendLastChunk(buf[:0], &u.ctx.Request.Header)); err != nil {
			return nil
		}
	}
	u.sent = true
	return nil
}

// frameChunk returns the chunk whose n bytes of data lie at chunkPrefix in buf.
func frameChunk(buf *[bufferSize]byte, n int) []byte {
	var scratch [chunkPrefix]byte
	size := append(strconv.AppendInt(scratch[:0], int64(n), 16), "\r\n"...)
	start := chunkPrefix - len(size)
	copy(buf[start:], size)
	return append(buf[start:chunkPrefix+n], "\r\n"...)
}

func appendLastChunk(dst []byte, h *fasthttp.RequestHeader) []byte {
	return append(appendTrailer(append(dst, "0\r\n"...), h), "\r\n"...)
}

func appendTrailer(dst []byte, h *fasthttp.RequestHeader) []byte {
	// Some backends merge trailers into the header, so the same fields are kept out.
	var connection connectionOptions
	var stranger forwarded
	for name, value := range fieldsIn(h.TrailerHeader()) {
		if !connection.hopByHop(name, kindOf(name)) && !stranger.intercept(name, value) {
			dst = appendField(dst, name, value)
		}
	}
	return dst
}

// stop ends the upload, and reports whether the backend got all of it. The
// server takes the request back afterwards, so the goroutine must be gone.
func (u *upload) stop() (complete bool) {
	select {
	case <-u.ended:
	default:
		if u.live && !u.received.Load() {
			_ = u.ctx.SetReadDeadline(longAgo)
		}
		u.conn.InterruptWrite(func() { <-u.ended })
	}
	return u.sent
}
