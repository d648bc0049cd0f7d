package exchange

import (
	"bytes"
	"errors"
	"slices"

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

	// keptWaiting is the largest unused buffer that a context keeps through a wait.
	keptWaiting = 1 << 10
)

// ErrOverBudget is the error of a request for which there is no memory.
var ErrOverBudget = errors.New("the server has no memory left for buffering requests")

// memory is what a request holds in its context. It is charged to the server's
// budget only when the request has to wait or grows large.
type memory struct {
	head, form        int
	bodySize, bodyCap int
	request, reply    budget.Claim
}

// kept is what a context holds of earlier requests, so that later ones need not allocate.
type kept struct{ head, body int }

// NoteHead records a parsed head, of which fasthttp keeps a raw copy too.
func (x *Exchange) NoteHead(size, fields int) { x.memory.head = 2*size + fieldCost*fields }

// headMemory returns what the context has for fields and arguments.
func (x *Exchange) headMemory() int {
	size := x.memory.head
	if x.memory.bodySize > FreeBytes && bytes.HasPrefix(x.Ctx.Request.Header.ContentType(), []byte("application/x-www-form-urlencoded")) {
		size += x.memory.bodySize // which a handler parses into the context
	}
	return max(size, x.kept.head)
}

func (x *Exchange) requestMemory() int {
	m := &x.memory
	return max(m.head, x.kept.head) + m.bodyCap + x.kept.body + m.form
}

// Footprint returns what the context keeps alive and has not been charged for, apart
// from the body that is being sent.
func (x *Exchange) Footprint(sending []byte) int {
	size := max(x.requestMemory()-int(x.memory.request.Size()), 0)
	if own := x.Ctx.ReplyBuffer(); len(own) == 0 || len(sending) == 0 {
		size += cap(own)
	}
	return size
}

// Freshen replaces a context that large heads have stretched. It is for a request that
// will have to wait, before its head is parsed, and reports whether it did.
func (x *Exchange) Freshen() bool {
	if x.kept.head <= FreeBytes {
		return false
	}
	number := x.Ctx.ConnRequestNum()
	x.newContext()
	x.Ctx.Begin(&x.Peer, number)
	return true
}

// DropStale frees the body buffers that earlier requests have left in the context.
func (x *Exchange) DropStale() {
	if x.kept.body > keptWaiting {
		if x.kept.body = 0; len(x.Ctx.RequestBuffer()) == 0 {
			x.Ctx.DropRequestBuffer()
		}
	}
	if own := x.Ctx.ReplyBuffer(); len(own) == 0 && cap(own) > keptWaiting {
		x.Ctx.DropReplyBuffer()
	}
}

// DropSent frees all that a reply in memory no longer needs, once unsent is all that
// is left of its body.
func (x *Exchange) DropSent(unsent []byte) {
	if x.DropStale(); x.Ctx.Hijacked() { // the hijacker has yet to run
		return
	}
	if len(unsent) == 0 {
		x.Ctx.DropReplyBuffer()
	}
	x.Ctx.Request.RemoveMultipartFormFiles()
	x.dropBody()
	x.memory.form = 0
	x.Host.Budget.Release(&x.memory.request)
}

func (x *Exchange) dropBody() {
	x.Ctx.DropRequestBuffer()
	x.memory.bodyCap, x.kept.body = 0, 0
}

// ChargeWait charges a request that is about to wait for more of itself. other is
// the memory that its driver keeps for it.
func (x *Exchange) ChargeWait(other int) error {
	x.DropStale()
	if m := &x.memory; m.bodyCap > max(keptWaiting, 4*m.bodySize) { // a buffer that it has hardly used
		body := slices.Clone(x.Ctx.Request.SwapBody(nil))
		m.bodyCap = cap(body)
		x.Ctx.Request.SwapBody(body)
	}
	return x.charge(other)
}

func (x *Exchange) charge(other int) error {
	m, size := &x.memory, other+x.requestMemory()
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
	if body := x.Compact(reply.Body()); !endsWith(reply.Body(), body) {
		if reply.SetBodyRaw(body); x.Host.Budget.Admits(body) {
			return
		}
	}
	x.Ctx.DropReplyBuffer()
	x.Ctx.Error("", 0) // which clears the head as fasthttp would
	x.refuse(stats.OverBudget)
}

// Compact returns the unsent end of a reply's body, moved out of the context's buffer
// if it fills little of that. fasthttp's pool lends buffers of any size.
func (x *Exchange) Compact(unsent []byte) []byte {
	own := x.Ctx.ReplyBuffer()
	if !endsWith(own, unsent) || len(unsent) >= cap(own)/4 {
		return unsent
	}
	x.Ctx.DropReplyBuffer()
	return slices.Clone(unsent)
}

// endsWith reports whether end is the last bytes of whole, in the same memory.
func endsWith(whole, end []byte) bool {
	return len(whole) > 0 && len(end) > 0 && &whole[len(whole)-1] == &end[len(end)-1]
}

// HoldReply charges a reply that is about to wait for its client: its body, its
// context, and the other memory that its driver keeps for it.
func (x *Exchange) HoldReply(body []byte, other int) {
	if reply := &x.Ctx.Response; !reply.IsBodyStream() && endsWith(reply.Body(), body) {
		body = reply.Body() // the part that has been sent is still alive
	}
	x.Host.Budget.Force(&x.memory.reply, int64(other+x.Footprint(body)))
	x.Host.Budget.Hold(&x.memory.reply, body, !x.safe)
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
