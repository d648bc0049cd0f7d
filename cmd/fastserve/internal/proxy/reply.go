package proxy

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/valyala/fasthttp"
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
	h := &x.reply.Header
	h.SetNoDefaultContentType(true)
	for range maxInterimReplies + 1 {
		if err := h.Read(x.reader); err != nil {
			if cause := x.conn.Err(); cause != nil {
				err = cause // fasthttp reports most causes as io.EOF
			}
			return fmt.Errorf("reading the reply's head: %w", err)
		}
		switch status := h.StatusCode(); {
		case status < fasthttp.StatusContinue:
			return fmt.Errorf("the reply has status %d", status)
		case status == fasthttp.StatusRequestTimeout && x.conn.Reused() && x.request.replayable && h.ConnectionClose():
			return errStaleReply
		case status >= fasthttp.StatusOK, status == fasthttp.StatusSwitchingProtocols:
			return nil
		case status == fasthttp.StatusEarlyHints:
			x.relayEarlyHints()
		}
	}
	return errors.New("too many interim replies")
}

func (x *exchange) relayEarlyHints() {
	out := &x.ctx.Response.Header
	for _, link := range x.reply.Header.PeekAll(fasthttp.HeaderLink) {
		out.AddBytesV(fasthttp.HeaderLink, link)
	}
	_ = x.ctx.EarlyHints() // the final reply will fail too if the client has gone
	out.Del(fasthttp.HeaderLink)
}

// relayReply passes on the reply whose head has been read. A body that has all
// arrived goes as a plain one, which takes one write and frees the connection now.
func (x *exchange) relayReply() (handedOver bool, err error) {
	h, out := &x.reply.Header, &x.ctx.Response
	status, length := h.StatusCode(), h.ContentLength()
	switch {
	case status == fasthttp.StatusSwitchingProtocols:
		err = x.startTunnel()
		return err == nil, err
	case x.request.isHead, status == fasthttp.StatusNoContent, status == fasthttp.StatusNotModified:
		x.bodyOmitted = length > 0 || length == chunked
		x.copyReplyHead(noBody)
	case length >= 0 && length <= x.reader.Buffered():
		body, _ := x.reader.Peek(length)
		out.SetBody(body)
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
	var body io.Reader = &x.chunks
	if x.reply.Header.ContentLength() == chunked {
		err = x.gatherChunks()
	} else {
		x.reply.StreamBody = true
		err = x.reply.ReadBody(x.reader, 0)
		body = x.reply.BodyStream()
	}
	switch {
	case err == nil:
		err = x.startStream(body)
		return err == nil, err
	case errors.Is(err, io.EOF):
		x.copyReplyHead(plainBody)
		x.ctx.Response.SetBody(x.wire)
		x.copyTrailers()
		x.closeIfUploading()
		return false, nil
	default:
		return false, fmt.Errorf("reading the reply's body: %w", err)
	}
}

// gatherChunks decodes into x.wire as much of a chunked body as came with its
// head. It returns io.EOF if that was all, as it is for short ones.
func (x *exchange) gatherChunks() error {
	x.chunks.start(x.reader, &x.reply.Header)
	room := x.reader.Buffered()
	x.wire = slices.Grow(x.wire, room)
	n, err := x.chunks.readArrived(x.wire[:room])
	x.wire = x.wire[:n]
	return err
}

// closeIfUploading tells a client whose body will not be read to stop sending it.
func (x *exchange) closeIfUploading() {
	if x.request.stream != nil && (x.upload == nil || !x.upload.received.Load()) {
		hangUpAfterReply(x.ctx)
	}
}

// bodyKind is how a reply's body goes to the client.
type bodyKind uint8

const (
	noBody      bodyKind = iota // it may still declare a length
	plainBody                   // any trailers are known already
	chunkedBody                 // trailers may follow
)

// copyReplyHead copies the status and the end-to-end fields.
func (x *exchange) copyReplyHead(kind bodyKind) {
	h, out := &x.reply.Header, &x.ctx.Response.Header
	out.SetStatusCode(h.StatusCode())
	if reason := h.StatusMessage(); string(reason) != fasthttp.StatusMessage(h.StatusCode()) {
		out.SetStatusMessage(reason)
	}
	connection := parseConnection(h.PeekAll(fasthttp.HeaderConnection))
	for name, value := range h.All() {
		if connection.hopByHop(name) {
			continue
		}
		// Nearly every reply has the first four, which need not go the long way.
		switch string(name) {
		case fasthttp.HeaderDate: // the server writes its own
		case fasthttp.HeaderContentType:
			out.SetContentTypeBytes(value)
		case fasthttp.HeaderServer:
			out.SetServerBytes(value)
		case fasthttp.HeaderContentLength:
			if kind == noBody {
				out.AddBytesKV(name, value) // otherwise the body sets it
			}
		case fasthttp.HeaderTrailer:
			if kind == chunkedBody {
				out.AddBytesKV(name, value)
			}
		default:
			out.AddBytesKV(name, value)
		}
	}
}

// copyTrailers is for after the body's end.
func (x *exchange) copyTrailers() {
	h, out := &x.reply.Header, &x.ctx.Response.Header
	var connection connectionOptions
	for name := range h.Trailers() {
		if values := h.PeekAllTrailer(string(name)); len(values) > 0 && !connection.hopByHop(name) && out.AddTrailerBytes(name) == nil {
			for _, value := range values {
				out.AddBytesKV(name, value)
			}
		}
	}
}
