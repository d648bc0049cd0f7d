package engine

import (
	"errors"
	"slices"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/buffer"
)

const (
	// freeBytes is what a request may hold outside the budget, so that large ones
	// cannot crowd out the ordinary. It is about the size of the session holding it.
	freeBytes = 4 << 10

	// fieldCost is what fasthttp keeps for a header field besides its text.
	fieldCost = 80

	// keptHead is the most that a context keeps from one request's head for the next.
	keptHead = 64 << 10
)

var errOverBudget = errors.New("the server has no memory left for buffering requests")

// memory is what a request holds in its context. It is charged to the server's
// budget only when the request has to wait or grows large, so that most requests
// never touch that shared counter.
type memory struct {
	head              int
	bodySize, bodyCap int
	charged           int64
}

// noteHead records a parsed head, of which fasthttp keeps a raw copy too.
func (m *memory) noteHead(size, fields int) { m.head = 2*size + fieldCost*fields }

// keep adds data to the buffered body, which is declared to have the given length
// or a negative one. Its memory doubles as bytes arrive, whatever was declared.
func (x *exchange) keep(data []byte, length int64) error {
	body := x.ctx.Request.SwapBody(nil)
	if x.bodySize == 0 && int64(cap(body)) > max(bridge.KeptBody, 2*length) {
		body = nil // fasthttp's pool lends buffers of any size
	}
	if x.bodySize += len(data); x.bodySize > cap(body) {
		size := max(x.bodySize, 2*len(body))
		if length >= 0 {
			size = int(min(int64(size), length))
		}
		body = append(make([]byte, 0, size), body...)
	}
	x.bodyCap = cap(body)
	x.ctx.Request.SwapBody(append(body, data...))
	if x.bodySize > buffer.Size {
		return x.charge(0)
	}
	return nil
}

// fitBody moves a body that has stalled out of a buffer that it has hardly used.
func (x *exchange) fitBody() {
	if x.bodyCap > max(bridge.KeptBody, 4*x.bodySize) {
		body := slices.Clone(x.ctx.Request.SwapBody(nil))
		x.bodyCap = cap(body)
		x.ctx.Request.SwapBody(body)
	}
}

// charge brings the request's part of the budget up to date. input is what it has
// waiting to be parsed.
func (x *exchange) charge(input int) error {
	want := int64(input + x.head + x.bodySize)
	if x.bodyCap > bridge.KeptBody {
		want += int64(x.bodyCap - x.bodySize)
	}
	if want <= freeBytes {
		want = 0
	}
	if !x.server.budget.Resize(x.charged, want, x.settings.maxBuffered) {
		return errOverBudget
	}
	x.charged = want
	return nil
}

// releaseMemory takes the request out of the budget, and returns what it held.
func (x *exchange) releaseMemory() (held memory) {
	if held, x.memory = x.memory, (memory{}); held.charged > 0 {
		x.server.budget.Add(-held.charged)
	}
	return held
}
