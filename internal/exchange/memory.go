package exchange

import (
	"errors"
	"slices"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/budget"
	"github.com/fastserve/fastserve/internal/stats"
)

const (
	// FreeBytes is what a request or a reply may hold outside the budget, so that
	// ordinary ones never touch that shared counter.
	FreeBytes = 4 << 10

	// fieldCost is what fasthttp keeps for a header field besides its text.
	fieldCost = 80

	// keptHead is the most that a context keeps from one request's head for the next.
	keptHead = 64 << 10
)

// ErrOverBudget is the error of a request for which there is no memory.
var ErrOverBudget = errors.New("the server has no memory left for buffering requests")

// memory is what a request holds in its context. It is charged to the server's
// budget only when the request has to wait or grows large.
type memory struct {
	head              int
	bodySize, bodyCap int
	request, reply    budget.Claim
}

// NoteHead records a parsed head, of which fasthttp keeps a raw copy too.
func (x *Exchange) NoteHead(size, fields int) { x.memory.head = 2*size + fieldCost*fields }

// ChargeWait charges a request that is about to wait for more of itself. other is
// the memory that its driver keeps for it.
func (x *Exchange) ChargeWait(other int) error {
	if m := &x.memory; m.bodyCap > max(bridge.KeptBody, 4*m.bodySize) { // a buffer that it has hardly used
		body := slices.Clone(x.Ctx.Request.SwapBody(nil))
		m.bodyCap = cap(body)
		x.Ctx.Request.SwapBody(body)
	}
	return x.charge(other)
}

func (x *Exchange) charge(other int) error {
	m := &x.memory
	size := other + m.head + m.bodySize
	if m.bodyCap > bridge.KeptBody {
		size += m.bodyCap - m.bodySize
	}
	if size <= FreeBytes {
		size = 0
	}
	if !x.Host.Budget.Resize(&m.request, int64(size)) {
		return ErrOverBudget
	}
	return nil
}

// Charged reports whether the request has a part of the budget.
func (x *Exchange) Charged() bool { return x.memory.request.Holds() || x.memory.reply.Holds() }

// FitReply is called with a reply in memory that may have to wait for its client.
// If the budget has no room, and the request can be refused without harm though its
// handler has run, the overload reply takes its place. So no reply is cut for memory
// once it is moving.
func (x *Exchange) FitReply() {
	reply := &x.Ctx.Response
	if !x.safe || !x.Ctx.SendsBody() || x.Host.Budget.Admits(reply.Body()) || x.Settings.Gate.Exempts(&x.Ctx.RequestCtx) {
		return
	}
	reply.ReleaseBody(0)
	x.Ctx.Error("", 0) // which clears the head as fasthttp would
	x.refuse(stats.OverBudget)
}

// HoldReply charges a reply that is about to wait for its client: its body, and the
// other memory that its driver keeps for it.
func (x *Exchange) HoldReply(body []byte, other int) {
	x.Host.Budget.Force(&x.memory.reply, int64(other))
	x.Host.Budget.Hold(&x.memory.reply, body)
}

// ReleaseReply undoes HoldReply.
func (x *Exchange) ReleaseReply() { x.Host.Budget.Release(&x.memory.reply) }

// ReleaseMemory takes the request out of the budget.
func (x *Exchange) ReleaseMemory() {
	if x.Charged() {
		x.Host.Budget.Release(&x.memory.request)
		x.ReleaseReply()
	}
	x.memory = memory{}
}
