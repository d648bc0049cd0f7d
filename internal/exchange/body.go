package exchange

import (
	"bufio"
	"bytes"
	"io"
	"sync/atomic"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
)

// formMemory is how much of a multipart form fasthttp keeps in memory. The rest
// of its files go to disk.
const formMemory = 16 << 20

// A Delivery is how a request's body reaches the handler.
type Delivery uint8

// The deliveries.
const (
	Buffered Delivery = iota // whole, in memory
	AsForm                   // parsed as a multipart form
	Streamed                 // as it arrives
)

// BodySize returns the bytes that Keep has been given.
func (x *Exchange) BodySize() int { return x.memory.bodySize }

// BufferFull reports whether a form has as much in memory as it may. The rest must
// go to ParseForm as it arrives.
func (x *Exchange) BufferFull() bool { return x.Delivery == AsForm && x.memory.bodySize >= formMemory }

// Keep adds data to the buffered body, which is declared to have the given length
// or a negative one. Its memory doubles as bytes arrive, whatever was declared.
func (x *Exchange) Keep(data []byte, length int64) error {
	m, body := &x.memory, x.Ctx.Request.SwapBody(nil)
	if m.bodySize == 0 && int64(cap(body)) > max(bridge.KeptBody, 2*length) {
		body = nil // fasthttp's pool lends buffers of any size
	}
	if m.bodySize += len(data); m.bodySize > cap(body) {
		size := max(m.bodySize, 2*len(body))
		if length >= 0 {
			size = int(min(int64(size), length))
		}
		body = append(make([]byte, 0, size), body...)
	}
	m.bodyCap = cap(body)
	x.Ctx.Request.SwapBody(append(body, data...))
	if m.bodySize > buffer.Size {
		return x.charge(0)
	}
	return nil
}

// EndBody follows the last Keep of a Buffered body.
func (x *Exchange) EndBody(length int64) {
	if length < 0 && x.memory.bodySize == 0 { // as fasthttp has it
		x.Ctx.Request.Header.SetContentLength(0)
	}
}

// ParseForm has fasthttp parse the buffered body and then the rest of it, which
// it reads until the end.
func (x *Exchange) ParseForm(rest io.Reader) error {
	req := &x.Ctx.Request
	body := req.SwapBody(nil)
	err := req.ContinueReadBody(bufio.NewReader(io.MultiReader(bytes.NewReader(body), rest)), 0, true)
	req.SwapBody(body[:0])
	x.Now = clock.Now()
	return err
}

// StreamBody gives the handler the body as it arrives.
func (x *Exchange) StreamBody(body io.Reader, length int64) {
	x.upload = &upload{body: body}
	x.Ctx.Request.SetBodyStream(x.upload, int(length))
}

// An upload is a streamed body that counts the time spent waiting for it.
type upload struct {
	body   io.Reader
	waited atomic.Int64
}

func (u *upload) Read(p []byte) (int, error) {
	start := clock.Now()
	n, err := u.body.Read(p)
	u.waited.Add(int64(clock.Now() - start))
	return n, fasthttpError(err)
}
