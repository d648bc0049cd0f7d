package proxy

import (
	"bufio"
	"bytes"
	"errors"
	"sync"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/upstream"
)

// bufferSize is the unit of copying in both directions. It is also the largest
// request body that is kept for a retry.
const bufferSize = 32 << 10

var (
	exchanges = sync.Pool{New: func() any { return new(exchange) }}
	inboxes   = sync.Pool{New: func() any { return &inbox{reader: bufio.NewReaderSize(nil, bufferSize)} }}
	buffers   = sync.Pool{New: func() any { return new([bufferSize]byte) }}
)

// exchange is one request on its way to a backend, and the reply on its way back.
// It belongs to the handler, and then to the reply's stream or tunnel if it has one.
type exchange struct {
	state

	// Kept from one request to the next for their capacity.
	fields []byte       // the request's head, between its Host line and its framing
	body   bytes.Buffer // the request's body, unless it is streamed
	wire   []byte       // the request as sent; later, the start of the reply's body
}

// inbox is where a reply is read and parsed. It is taken only once the reply is
// due, so that requests which are waiting share a few that stay in the CPU's cache.
type inbox struct {
	reader *bufio.Reader
	reply  replyHead
	chunks chunkReader
	sized  sizedReader
}

type state struct {
	proxy    *Proxy
	settings *settings
	ctx      *fasthttp.RequestCtx
	done     <-chan struct{}

	request request
	intake  *intake        // nil unless the request's body goes through the spool
	conn    *upstream.Conn // nil before the request has one, and after
	judged  bool           // the pool knows how conn has served it
	*inbox                 // nil until the request has been sent
	upload  *upload        // nil unless the request's body is being streamed
	cutOff  bool           // the backend stopped listening before the request's end

	// bodyOmitted says that the reply described a body which it must not have.
	// Some backends send it all the same, and it would pass for the next reply.
	bodyOmitted bool
}

func newExchange(p *Proxy, ctx *fasthttp.RequestCtx) *exchange {
	x := exchanges.Get().(*exchange)
	x.proxy, x.settings, x.ctx, x.done = p, p.settings.Load(), ctx, ctx.Done()
	return x
}

// forward is the path of a request. Unless it has handed x over to a stream or a
// tunnel, the caller must finish x.
func (x *exchange) forward() (handedOver bool, err error) {
	if err := x.prepareRequest(); err != nil {
		return false, err
	}
	claim := x.request.claim(x.done)
	for {
		if x.conn, err = x.proxy.pool.Acquire(claim); err != nil {
			return false, err
		}
		x.ctx.SetUserValue(backendKey{}, x.conn.Backend())
		sent, err := x.send()
		if sent {
			err = x.readReplyHead()
		}
		if err == nil {
			return x.relayReply()
		}
		if claim.After != nil || !x.mayRetry(sent, err) {
			return false, err
		}
		if !x.conn.Reused() { // an idle connection may close through no fault of its backend
			x.judge(err)
		}
		x.conn.Discard()
		claim.After, x.judged = x.conn, false
	}
}

// send begins the request, and reports whether any of it may have reached the
// backend. If so there is no error: the reply, or its absence, tells the rest.
func (x *exchange) send() (sent bool, err error) {
	x.wire = x.appendRequest(x.wire[:0])
	var n int
	if x.request.stream == nil {
		n, err = x.conn.Ask(x.wire)
	} else if n, err = x.conn.Write(x.wire); err == nil {
		x.upload = startUpload(x)
	}
	if x.cutOff = err != nil; x.cutOff && n == 0 {
		return false, err
	}
	return true, nil
}

// mayRetry reports whether a failed request can be sent again, both safely and
// with hope of a better outcome.
func (x *exchange) mayRetry(sent bool, err error) bool {
	switch {
	case errors.Is(err, upstream.ErrTimeout), errors.Is(err, upstream.ErrCancelled), errors.Is(err, upstream.ErrClosed):
		return false
	case !sent:
		return true
	case !x.request.replayable:
		return false
	default:
		return x.conn.Reused() || !x.conn.Heard() && len(x.settings.targets) > 1
	}
}

// releaseBackend ends the upload and gives the connection back. That is used again only
// if both messages were complete and nothing followed the reply.
func (x *exchange) releaseBackend(replyComplete bool) {
	if x.upload != nil && !x.upload.stop() {
		x.cutOff = true
	}
	if x.intake != nil {
		x.stopIntake()
	}
	if replyComplete {
		x.judge(nil)
	}
	if replyComplete && !x.cutOff && !x.request.oddBody && !x.reply.closes && x.reader.Buffered() == 0 {
		x.conn.Recycle(upstream.Reuse{KeepAlive: x.reply.keepAlive, Rest: x.bodyOmitted})
	} else if x.conn != nil {
		x.conn.Discard()
	}
	x.intake, x.conn, x.upload = nil, nil, nil
}

// finish gives back all that x still holds, and x itself.
func (x *exchange) finish(replyComplete bool) {
	x.releaseBackend(replyComplete)
	if x.inbox != nil {
		x.reader.Reset(nil)
		inboxes.Put(x.inbox)
	}
	x.state = state{}
	exchanges.Put(x)
}
