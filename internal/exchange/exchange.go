package exchange

import (
	"io"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/failure"
	"github.com/fastserve/fastserve/internal/stats"
)

// An Exchange carries one request after another, apart from the protocol. A driver
// calls Begin, Inspect, Arrive, a way of delivering the body, Handle, BeginReply
// and End. It belongs to one goroutine at a time, except for Cancel.
type Exchange struct {
	Host *Host
	Ctx  *bridge.Context

	// Set by the driver for the connection that it is serving.
	Settings *Settings
	Peer     bridge.Conn
	Tally    stats.Tally
	Now      time.Duration // the latest reading of the clock

	// Of the request in progress.
	Limits   fasthttp.RequestConfig
	Delivery Delivery
	phase    phase
	safe     bool // it is a GET or a HEAD, as it came
	ticket   admission.Ticket
	lease    *time.Timer // releases the ticket if the body is slow
	upload   *Upload     // the body, if it is streamed
	source   io.Reader   // the reply's body, if it is streamed
	memory   memory

	kept kept // by Ctx, of earlier requests

	signal atomic.Pointer[bridge.Signal] // Ctx's, for other goroutines to cancel
}

// A phase is what the context is being used for.
type phase uint8

const (
	unused phase = iota
	begun
	handling // and counted as such
)

// Init readies a new exchange.
func (x *Exchange) Init(host *Host) {
	x.Host = host
	x.newContext()
}

func (x *Exchange) newContext() {
	x.Ctx, x.kept = x.Host.Template.NewContext(), kept{}
	x.signal.Store(x.Ctx.Signal)
}

// Cancel closes Done for the request in progress. Any goroutine may call it.
func (x *Exchange) Cancel() { x.signal.Load().Cancel() }

// InUse reports whether a request has begun and not ended.
func (x *Exchange) InUse() bool { return x.phase != unused }

// Renew replaces a context that was cancelled between requests, and reports
// whether there was one.
func (x *Exchange) Renew() bool {
	spent := x.phase == unused && x.Ctx.Cancelled()
	if spent {
		x.newContext()
	}
	return spent
}

// Begin starts the connection's request with the given number.
func (x *Exchange) Begin(number uint64) {
	x.phase, x.Limits = begun, x.Host.Limits
	x.Ctx.Begin(&x.Peer, number)
}

// Inspect applies the server's hooks and rules to a parsed head, whose body has the
// given length or a negative one.
func (x *Exchange) Inspect(length int64) error {
	base, h := x.Host.Base, &x.Ctx.Request.Header
	if base.HeaderReceived != nil {
		x.Limits = override(x.Limits, base.HeaderReceived(h))
		x.Now = clock.Now()
	}
	if err := x.Ctx.ParseURI(); err != nil {
		return err
	}
	if x.safe = h.IsGet() || h.IsHead(); base.GetOnly && !x.safe {
		return fasthttp.ErrGetOnly
	}

	unframed := h.ContentLength() < -1 // neither a length nor chunks
	switch {
	case length > 0 && length <= int64(x.Limits.MaxRequestBodySize) && !base.DisablePreParseMultipartForm &&
		len(h.MultipartFormBoundary()) > 0 && len(h.ContentEncoding()) == 0:
		x.Delivery = AsForm
	case base.StreamRequestBody && (length != 0 || !unframed):
		x.Delivery = Streamed
	default:
		x.Delivery = Buffered
	}
	if unframed && length == 0 && !x.safe {
		h.SetContentLength(0)
	}
	return nil
}

// MeetsExpectation asks the server's hooks about Expect: 100-continue. If they
// refuse, the reply is ready.
func (x *Exchange) MeetsExpectation() bool {
	status := fasthttp.StatusContinue
	if base := x.Host.Base; base.ExpectHandler != nil {
		status = base.ExpectHandler(&x.Ctx.RequestCtx)
	} else if base.ContinueHandler != nil && !base.ContinueHandler(&x.Ctx.Request.Header) {
		status = fasthttp.StatusExpectationFailed
	}
	x.restoreServer()
	if x.Now = clock.Now(); status != fasthttp.StatusContinue {
		x.Ctx.SetStatusCode(status)
		x.takeTimeoutReply()
		x.reportRefusal("expectation")
	}
	return status == fasthttp.StatusContinue
}

// restoreServer undoes a hook's change to the Server header, as fasthttp does.
func (x *Exchange) restoreServer() {
	if len(x.Host.Template.ServerLine()) > 0 {
		x.Ctx.Response.Header.Del(fasthttp.HeaderServer)
		x.Ctx.PrepareReply(false)
	}
}

// Handle runs the handler, and reports whether it timed out and still has the old
// context. The ticket is given back before the reply is sent, or the client's next
// request could find the gate full.
func (x *Exchange) Handle() (timedOut bool) {
	ctx, start := x.Ctx, x.Now
	if x.Host.Base.LazyRequestTime {
		ctx.SetTime(time.Time{})
	} else {
		ctx.SetTime(clock.Time(start))
	}
	if x.upload != nil {
		x.upload.begin(&x.ticket)
	}
	x.phase = handling
	x.Tally.Shard.Running.Add(1)
	x.Host.Base.Handler(&ctx.RequestCtx)
	x.endHandling()
	x.Now = clock.Now()
	if took := max(x.Now-start, 1); x.upload != nil {
		x.upload.end(took, x.status())
	} else {
		x.ticket.Finish(took, x.status())
	}
	if x.Settings.RequestMetrics {
		x.Tally.Handler(x.Now - start)
	}
	return x.takeTimeoutReply()
}

// status tells the gate how a handler did. One that timed out still has the response.
func (x *Exchange) status() int {
	if x.Ctx.LastTimeoutErrorResponse() != nil {
		return fasthttp.StatusGatewayTimeout
	}
	return x.Ctx.Response.StatusCode()
}

// takeTimeoutReply reports whether user code has called TimeoutError, by which it keeps
// the context. Its reply is then copied to a new one.
func (x *Exchange) takeTimeoutReply() bool {
	ctx := x.Ctx
	reply := ctx.LastTimeoutErrorResponse()
	if reply != nil {
		x.Host.abandon(ctx.Signal)
		x.newContext()
		x.Ctx.Begin(&x.Peer, ctx.ConnRequestNum())
		reply.CopyTo(&x.Ctx.Response)
	}
	return reply != nil
}

func (x *Exchange) endHandling() {
	if x.phase == handling {
		x.phase = begun
		x.Tally.Shard.Running.Add(-1)
	}
}

// End frees whatever the request holds, and leaves a context ready for the next.
// It may call user code, in the Close methods of user values and streams.
func (x *Exchange) End() {
	x.releaseTicket()
	head := x.headMemory()
	x.ReleaseMemory()
	x.upload, x.source = nil, nil
	if x.phase == unused {
		return
	}
	x.phase = unused
	old := x.Ctx
	if old.Cancelled() || old.LastTimeoutErrorResponse() != nil {
		x.newContext()
		old.Retire()
		return
	}
	old.Reset(cap(old.RequestBuffer()))
	x.kept = kept{head: head, body: cap(old.RequestBuffer())}
	if head > keptHead {
		x.newContext()
	}
}

// EndSafely is End for a caller that has no request left to fail.
func (x *Exchange) EndSafely(peer failure.Peer) {
	if !x.Host.Log.Contain(peer, x.End) {
		x.newContext()
	}
}

// Recover ends a request whose user code panicked, and begins the 500 reply on a
// context that no one else can have.
func (x *Exchange) Recover(peer failure.Peer, number uint64) {
	x.endHandling()
	x.releaseTicket()
	old := x.Ctx
	x.newContext()
	if x.InUse() && old.LastTimeoutErrorResponse() == nil {
		x.Host.Log.Contain(peer, old.Retire)
	}
	x.Begin(number)
	x.Ctx.SetStatusCode(fasthttp.StatusInternalServerError)
	x.Ctx.SetBodyString("Internal Server Error")
}

// Discard frees what an exchange holds of the server's without calling user code.
// The exchange cannot be used again.
func (x *Exchange) Discard() {
	x.endHandling()
	x.releaseTicket()
	x.ReleaseMemory()
}
