package exchange

import (
	"io"

	"github.com/fastserve/fastserve/internal/bridge"
)

// BeginReply puts the last touches to the reply's head, and counts it.
func (x *Exchange) BeginReply(toHead, http10 bool) {
	reply := &x.Ctx.Response
	reply.SkipBody = reply.SkipBody || toHead
	x.Ctx.PrepareReply(http10)
	if reply.IsBodyStream() {
		x.source = reply.BodyStream()
	}
	if x.Settings.RequestMetrics {
		x.Tally.Reply(reply.StatusCode())
	}
}

// ReplyBody settles the length of a reply that is not a stream, as fasthttp does,
// and returns the bytes to send after its head.
func (x *Exchange) ReplyBody() []byte {
	body, send := x.Ctx.Response.Body(), x.Ctx.SendsBody()
	if send || len(body) > 0 { // otherwise keep the length that a HEAD handler declared
		x.Ctx.Response.Header.SetContentLength(len(body))
	}
	if !send {
		return nil
	}
	return body
}

// ReplyLength returns the length of a reply stream, or a negative number.
func (x *Exchange) ReplyLength() int64 {
	reply := &x.Ctx.Response
	if limited, ok := reply.BodyStream().(*io.LimitedReader); ok && reply.Header.ContentLength() < 0 {
		return limited.N
	}
	return int64(reply.Header.ContentLength())
}

// CancelAtDrain has Done close when a drain begins, until stop is called. A stream
// may be endless, and would otherwise hold every shutdown to its deadline.
func (x *Exchange) CancelAtDrain() (stop func()) {
	ctx := x.Ctx
	unregister := x.Host.Drain.AfterStopping(x.Peer.ID, ctx.Cancel)
	return func() {
		if !unregister() {
			ctx.Cancel() // now, so that it is not recycled first
		}
	}
}

// AbandonContext leaves the context to the goroutines of a stream that failed.
// They may be compressing from its request, or adding to its trailer.
func (x *Exchange) AbandonContext() {
	old := x.Ctx
	if x.Host.CancelOnDisconnect {
		old.Cancel()
	}
	x.newContext()
	x.phase = unused
	done := bridge.Compressing(x.source)
	if done == nil {
		old.Retire()
		return
	}
	log, peer := x.Host.Log, x.Peer.Conn
	go func() { // its source may be a user value, or a file of the form
		<-done
		log.Contain(peer, old.Retire)
	}()
}
