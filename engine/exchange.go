package engine

import (
	"bufio"
	"bytes"
	"cmp"
	"io"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/stats"
)

const (
	// uploadLease is how long an admitted request keeps its place while its body
	// arrives. Without a bound, a few slow senders could hold every place.
	uploadLease = time.Second

	// formMemory is how much of a multipart form fasthttp keeps in memory. The rest
	// of its files go to disk.
	formMemory = 16 << 20
)

// A delivery is how a request's body reaches the handler.
type delivery uint8

const (
	buffered delivery = iota // whole, in memory
	asForm                   // parsed as a multipart form
	streamed                 // as it arrives
)

// An exchange is one request and its reply, apart from the protocol that carries
// them. HTTP/1 sessions and HTTP/2 streams call its steps in the order of this
// file. It belongs to one goroutine at a time.
type exchange struct {
	server   *Server
	settings *settings
	peer     bridge.Conn
	tally    stats.Tally
	now      time.Duration // the latest reading of the clock

	ctx     *bridge.Context
	current atomic.Pointer[bridge.Signal] // ctx's, for other goroutines to cancel

	config   fasthttp.RequestConfig
	delivery delivery
	ticket   admission.Ticket
	lease    *time.Timer // releases the ticket if the body is slow
	upload   *upload     // the body, if it is streamed
	memory
	handling bool
	inUse    bool // ctx has begun a request
}

func (x *exchange) newContext() {
	x.ctx = x.server.template.NewContext()
	x.current.Store(x.ctx.Signal)
}

func (x *exchange) begin(number uint64) {
	x.inUse = true
	x.ctx.Begin(&x.peer, number)
}

// inspect applies the server's hooks and rules to a parsed head.
func (x *exchange) inspect(length int64) error {
	base, h := x.server.base, &x.ctx.Request.Header
	x.config = x.server.config
	if base.HeaderReceived != nil {
		x.config = override(x.config, base.HeaderReceived(h))
		x.now = clock.Now()
	}
	if err := x.ctx.ParseURI(); err != nil {
		return err
	}
	if base.GetOnly && !h.IsGet() && !h.IsHead() {
		return fasthttp.ErrGetOnly
	}

	unframed := h.ContentLength() < -1 // neither a length nor chunks
	switch {
	case length > 0 && length <= int64(x.config.MaxRequestBodySize) && !base.DisablePreParseMultipartForm &&
		len(h.MultipartFormBoundary()) > 0 && len(h.ContentEncoding()) == 0:
		x.delivery = asForm
	case base.StreamRequestBody && (length != 0 || !unframed):
		x.delivery = streamed
	default:
		x.delivery = buffered
	}
	if unframed && length == 0 && !h.IsGet() && !h.IsHead() {
		h.SetContentLength(0)
	}
	return nil
}

// override returns config with the limits that a hook has set for one request.
func override(config, with fasthttp.RequestConfig) fasthttp.RequestConfig {
	config.ReadTimeout = cmp.Or(max(with.ReadTimeout, 0), config.ReadTimeout)
	config.WriteTimeout = cmp.Or(max(with.WriteTimeout, 0), config.WriteTimeout)
	config.MaxRequestBodySize = cmp.Or(max(with.MaxRequestBodySize, 0), config.MaxRequestBodySize)
	return config
}

// arrive is a request's first admit, which also counts its wait.
func (x *exchange) arrive(waited time.Duration) bool {
	if x.settings.requestMetrics {
		x.tally.Delay(waited)
	}
	return x.admit(waited)
}

// admit asks the gate for a place. If there is none it writes the overload reply.
func (x *exchange) admit(waited time.Duration) bool {
	var verdict admission.Verdict
	x.ticket, verdict = x.settings.gate.Admit(&x.ctx.RequestCtx, waited)
	switch {
	case verdict == admission.TooLate:
		x.refuse(stats.TooLate)
	case verdict.Refused():
		x.refuse(stats.OverLimit)
	case x.server.budget.Overdrawn(x.settings.maxBuffered) && !x.settings.gate.Exempts(&x.ctx.RequestCtx):
		x.refuse(stats.OverBudget)
	default:
		return true
	}
	return false
}

func (x *exchange) refuse(why stats.Refusal) {
	x.releasePlace()
	x.tally.Shard.Refused[why].Add(1)
	x.settings.gate.Refuse(&x.ctx.RequestCtx)
}

// awaitBody starts the lease, before the first wait for the body.
func (x *exchange) awaitBody() {
	if x.lease == nil {
		ticket := x.ticket
		x.lease = time.AfterFunc(uploadLease, func() { ticket.Release(0) })
	}
}

// endLease reports whether the request still has its place.
func (x *exchange) endLease() (held bool) {
	if held = x.lease == nil || x.lease.Stop(); !held {
		x.ticket = admission.Ticket{} // the lease's copy has been released
	}
	x.lease = nil
	return held
}

func (x *exchange) releasePlace() {
	x.endLease()
	x.ticket.Release(0)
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
	return n, err
}

// streamBody gives the handler the body as it arrives.
func (x *exchange) streamBody(body io.Reader, length int64) {
	x.upload = &upload{body: body}
	x.ctx.Request.SetBodyStream(x.upload, int(length))
}

// parseForm has fasthttp parse the buffered body and then the rest of it, which
// it reads until the end.
func (x *exchange) parseForm(rest io.Reader) error {
	req := &x.ctx.Request
	body := req.SwapBody(nil)
	err := req.ContinueReadBody(bufio.NewReader(io.MultiReader(bytes.NewReader(body), rest)), 0, true)
	req.SwapBody(body[:0])
	x.now = clock.Now()
	return err
}

// handle runs the handler, and reports whether it timed out and still has the old
// context. The request's place is free before its reply is sent, or the client's
// next request could find it taken.
func (x *exchange) handle() (timedOut bool) {
	ctx, start := x.ctx, x.now
	if x.server.base.LazyRequestTime {
		ctx.SetTime(time.Time{})
	} else {
		ctx.SetTime(clock.Time(start))
	}
	x.handling = true
	x.tally.Shard.Running.Add(1)
	x.server.base.Handler(&ctx.RequestCtx)
	x.endHandling()
	x.now = clock.Now()
	own := x.now - start
	if x.upload != nil { // or the gate would take slow clients for a slow server
		own -= time.Duration(x.upload.waited.Load())
	}
	x.ticket.Release(max(own, 1))
	if x.settings.requestMetrics {
		x.tally.Handler(x.now - start)
	}

	reply := ctx.LastTimeoutErrorResponse()
	if reply != nil {
		x.server.abandon(ctx.Signal)
		x.newContext()
		x.begin(ctx.ConnRequestNum())
		reply.CopyTo(&x.ctx.Response)
	}
	return reply != nil
}

func (x *exchange) endHandling() {
	if x.handling {
		x.handling = false
		x.tally.Shard.Running.Add(-1)
	}
}

// replyBody settles the length of a reply that is not a stream, as fasthttp does,
// and returns the bytes to send after its head.
func (x *exchange) replyBody() []byte {
	body, send := x.ctx.Response.Body(), x.ctx.SendsBody()
	if send || len(body) > 0 { // otherwise keep the length that a HEAD handler declared
		x.ctx.Response.Header.SetContentLength(len(body))
	}
	if !send {
		return nil
	}
	return body
}

// replyLength returns the length of a reply stream, or a negative number.
func (x *exchange) replyLength() int64 {
	reply := &x.ctx.Response
	if limited, ok := reply.BodyStream().(*io.LimitedReader); ok && reply.Header.ContentLength() < 0 {
		return limited.N
	}
	return int64(reply.Header.ContentLength())
}

// beginReply puts the last touches to the reply's head, and counts it.
func (x *exchange) beginReply(toHead, http10 bool) {
	reply := &x.ctx.Response
	reply.SkipBody = reply.SkipBody || toHead
	x.ctx.PrepareReply(http10)
	if x.settings.requestMetrics {
		x.tally.Reply(reply.StatusCode())
	}
}

// end frees whatever the request holds, and leaves a context ready for the next.
// It may call user code, in the Close methods of user values and streams.
func (x *exchange) end() {
	x.releasePlace()
	used := x.releaseMemory()
	x.upload = nil
	if !x.inUse {
		return
	}
	x.inUse = false
	old := x.ctx
	if old.Cancelled() {
		x.newContext()
		old.Retire()
		return
	}
	if old.Reset(used.bodyCap); used.head > keptHead {
		x.newContext()
	}
}

// endSafely is end for a caller that has no request left to fail.
func (x *exchange) endSafely(c *conn) {
	if !c.contain(x.end) {
		x.newContext()
	}
}

// recoverContext ends a request whose user code panicked, and begins the 500 reply
// on a context that no one else can have.
func (x *exchange) recoverContext(c *conn, number uint64) {
	x.endHandling()
	x.releasePlace()
	old := x.ctx
	x.newContext()
	if x.inUse && old.LastTimeoutErrorResponse() == nil {
		c.contain(old.Retire)
	}
	x.begin(number)
	x.ctx.SetStatusCode(fasthttp.StatusInternalServerError)
	x.ctx.SetBodyString("Internal Server Error")
}
