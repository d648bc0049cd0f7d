package proxy

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/bridge"
)

// maxInterimReplies ends a backend's endless run of 1xx replies. It allows for
// a 102 every few seconds during a long job.
const maxInterimReplies = 100

// errStaleReply is a 408 that the backend sent as it closed an idle connection,
// and that crossed the request on the wire.
var errStaleReply = errors.New("the backend closed an idle connection with a 408")

// readReplyHead reads up to the final reply's body, or a switch of protocols.
func (x *exchange) readReplyHead() error {
	if x.inbox == nil {
		x.inbox = inboxes.Get().(*inbox)
	}
	x.reader.Reset(x.conn)
	h := &x.reply
	if err := h.readFinal(x.reader, x.settings.maxHead, x.relayEarlyHints); err != nil {
		return err
	}
	if h.status == fasthttp.StatusRequestTimeout && x.conn.Reused() && x.request.replayable && h.closes {
		return errStaleReply
	}
	if blamesBackend(h.status) {
		x.judge(statusError(h.status))
	}
	return nil
}

// blamesBackend leaves out the two 5xx statuses that any client can provoke.
func blamesBackend(status int) bool {
	return status/100 == 5 && status != fasthttp.StatusNotImplemented && status != fasthttp.StatusHTTPVersionNotSupported
}

type statusError int

func (s statusError) Error() string { return "it answered " + strconv.Itoa(int(s)) }

func (x *exchange) relayEarlyHints() {
	if x.reply.status != fasthttp.StatusEarlyHints {
		return
	}
	out := &x.ctx.Response.Header
	for _, f := range x.reply.fields {
		if f.kind == linkField {
			out.AddBytesV(fasthttp.HeaderLink, f.value)
		}
	}
	_ = x.ctx.EarlyHints() // the final reply will fail too if the client has gone
	out.Del(fasthttp.HeaderLink)
}

// relayReply passes on the reply whose head has been read. A body that has all
// arrived goes as a plain one, which takes one write and frees the connection now.
func (x *exchange) relayReply() (handedOver bool, err error) {
	status, length := x.reply.status, x.reply.length
	switch {
	case status == fasthttp.StatusSwitchingProtocols:
		err = x.startTunnel()
		return err == nil, err
	case x.request.isHead, status == fasthttp.StatusNoContent, status == fasthttp.StatusNotModified:
		x.bodyOmitted = length > 0 || length == chunked || length == untilClose && x.request.isHead
		x.copyReplyHead(noBody)
	case length >= 0 && length <= x.reader.Buffered():
		body, _ := x.reader.Peek(length)
		x.ctx.Response.SetBody(body)
		_, _ = x.reader.Discard(length)
		x.copyReplyHead(plainBody)
	default:
		return x.relayBody()
	}
	x.closeIfUploading()
	return false, nil
}

func (x *exchange) relayBody() (handedOver bool, err error) {
	x.wire = x.wire[:0]
	var body io.Reader
	switch x.reply.length {
	case chunked:
		body, err = &x.chunks, x.gatherChunks()
	case untilClose:
		body, x.reply.closes = x.reader, true
	default:
		x.sized = sizedReader{x.reader, x.reply.length}
		body = &x.sized
	}
	switch {
	case err == nil:
		err = x.startStream(body)
		return err == nil, err
	case errors.Is(err, io.EOF):
		x.copyTrailer() // first, or it would take its namesakes out of the head
		x.copyReplyHead(plainBody)
		x.ctx.Response.SetBody(x.wire)
		x.closeIfUploading()
		return false, nil
	default:
		return false, fmt.Errorf("reading the reply's body: %w", err)
	}
}

// gatherChunks decodes into x.wire as much of a chunked body as came with its
// head. It returns io.EOF if that was all, as it is for short ones.
func (x *exchange) gatherChunks() error {
	x.chunks.start(x.reader, x.settings.maxHead)
	room := x.reader.Buffered()
	x.wire = slices.Grow(x.wire, room)
	n, err := x.chunks.readArrived(x.wire[:room])
	x.wire = x.wire[:n]
	return err
}

// closeIfUploading tells a client whose body will not be read to stop sending it.
func (x *exchange) closeIfUploading() {
	if x.request.stillComing && (x.upload == nil || !x.upload.received.Load()) {
		hangUpAfterReply(x.ctx)
	}
}

// bodyKind is how a reply's body goes to the client.
type bodyKind uint8

const (
	noBody      bodyKind = iota // it may still declare a length
	plainBody                   // any trailer is known already
	chunkedBody                 // a trailer may follow
)

// copyReplyHead copies the status and the end-to-end fields.
func (x *exchange) copyReplyHead(kind bodyKind) {
	h, out := &x.reply, &x.ctx.Response.Header
	out.SetStatusCode(h.status)
	if string(h.reason) != fasthttp.StatusMessage(h.status) {
		out.SetStatusMessage(h.reason)
	}
	if kind == chunkedBody {
		x.announceTrailer()
	}
	for i := range h.fields {
		switch f := &h.fields[i]; {
		case f.kind == dateField, f.kind == trailerField, h.connection.hopByHop(f.name, f.kind): // the server writes its own
		case f.kind != contentLengthField:
			bridge.AddReplyField(x.ctx, f.name, f.value)
		case kind == noBody && h.length >= 0: // otherwise the body sets it
			out.SetBytesV(fasthttp.HeaderContentLength, f.value)
		}
	}
}

// announceTrailer passes on the names of the fields that are to follow the body. Here
// and in copyTrailer, fasthttp refuses those that are not safe in a trailer.
func (x *exchange) announceTrailer() {
	for _, f := range x.reply.fields {
		if f.kind == trailerField {
			x.ctx.Response.Header.DisableNormalizing()
			_ = x.ctx.Response.Header.AddTrailerBytes(f.value)
		}
	}
}

// copyTrailer is for after the end of a chunked body.
func (x *exchange) copyTrailer() {
	out := &x.ctx.Response.Header
	for _, f := range x.chunks.lines.fields {
		out.DisableNormalizing()
		if !x.reply.connection.hopByHop(f.name, f.kind) && out.AddTrailerBytes(f.name) == nil {
			out.AddBytesKV(f.name, f.value)
		}
	}
}
