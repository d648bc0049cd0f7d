package exchange

import (
	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/buffer"
)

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
		if x.Delivery == AsForm {
			size = max(m.bodySize, min(size, formMemory+buffer.Size))
		}
		body = append(make([]byte, 0, size), body...)
	}
	m.bodyCap, x.kept.body = cap(body), 0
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
