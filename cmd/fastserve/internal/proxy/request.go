package proxy

import (
	"bytes"
	"io"
	"strconv"

	"github.com/valyala/fasthttp"
)

// chunked is the length of a body that declares none, as fasthttp has it.
const chunked = -1

// request is what the proxy has concluded about a client's request.
type request struct {
	target []byte // in origin form, but perhaps without its leading slash; or "*"
	host   []byte
	length int       // of the body, or chunked
	stream io.Reader // the body, if it is too large to hold

	isHead      bool
	replayable  bool
	upgrade     []byte // the protocols offered, if the client may switch to one
	wantsEvents bool

	// oddBody marks a GET or HEAD with a body, which ends its connection. Some
	// backends leave such a body unread and then take it for a request, and
	// their answer to that would go to another client.
	oddBody bool
}

func (r *request) wantsStream() bool { return r.upgrade != nil || r.wantsEvents }

// prepareRequest checks the request and works out what to send.
func (x *exchange) prepareRequest() error {
	h, r := &x.ctx.Request.Header, &x.request
	if h.IsConnect() {
		return errConnect
	}
	r.target, r.host = originForm(h.RequestURI(), h.Host())
	// HTTP/2 can carry what would end a request line early in HTTP/1.1.
	if !visible(h.Method()) || !visible(r.target) || !visible(r.host) {
		return errBadTarget
	}
	if err := x.prepareBody(); err != nil {
		return err
	}
	r.isHead = h.IsHead()
	r.oddBody = r.length != 0 && (r.isHead || h.IsGet())
	r.replayable = r.stream == nil && idempotent(h.Method())
	x.fields = x.appendFields(x.fields[:0])
	return nil
}

// originForm splits an absolute-form target (RFC 9112, 3.2.2), which a backend
// might take as a request to connect elsewhere. It leaves other targets as they are.
func originForm(target, host []byte) (path, authority []byte) {
	if target[0] == '/' {
		return target, host
	}
	_, rest, absolute := bytes.Cut(target, []byte("://"))
	if !absolute {
		return target, host
	}
	end := bytes.IndexAny(rest, "/?#")
	if end < 0 {
		end = len(rest)
	}
	return rest[end:], rest[:end]
}

// visible reports whether b is free of spaces and control characters.
func visible(b []byte) bool {
	for _, c := range b {
		if c <= ' ' || c == 0x7f {
			return false
		}
	}
	return true
}

// idempotent follows RFC 9110, 9.2.2.
func idempotent(method []byte) bool {
	switch string(method) {
	case fasthttp.MethodGet, fasthttp.MethodHead, fasthttp.MethodOptions,
		fasthttp.MethodTrace, fasthttp.MethodPut, fasthttp.MethodDelete:
		return true
	}
	return false
}

func (s *settings) tooLarge(size int64) bool { return s.MaxBodySize > 0 && size > s.MaxBodySize }

// prepareBody reads a small body whole, so that a slow client holds no backend
// connection, and the request goes out in one write.
func (x *exchange) prepareBody() error {
	req, r := &x.ctx.Request, &x.request
	x.body.Reset()
	stream := req.BodyStream()
	if r.length = max(req.Header.ContentLength(), chunked); stream == nil {
		r.length = len(req.Body())
	}
	switch {
	case r.length == 0:
		return nil
	case x.settings.tooLarge(int64(r.length)):
		return errBodyTooLarge
	case stream == nil:
		stream = bytes.NewReader(req.Body())
	}
	if r.length == chunked || r.length > bufferSize {
		r.stream = stream
		return nil
	}
	if _, err := x.body.ReadFrom(stream); err != nil || x.body.Len() != r.length {
		return bodyFailure(err)
	}
	return nil
}

// appendRequest appends the head, and the body unless that is streamed.
func (x *exchange) appendRequest(dst []byte) []byte {
	r := &x.request
	dst = append(dst, x.ctx.Request.Header.Method()...)
	dst = append(dst, ' ')
	if len(r.target) == 0 || r.target[0] != '/' && string(r.target) != "*" {
		dst = append(dst, '/')
	}
	dst = append(dst, r.target...)
	dst = append(dst, " HTTP/1.1\r\n"...)
	if x.settings.RewriteHost || len(r.host) == 0 {
		dst = appendField(dst, "Host", x.conn.Authority())
	} else {
		dst = appendField(dst, "Host", r.host)
	}
	dst = append(dst, x.fields...)
	return append(dst, x.body.Bytes()...)
}

// appendFields appends the header section, but for Host.
func (x *exchange) appendFields(dst []byte) []byte {
	h, r := &x.ctx.Request.Header, &x.request
	f := fieldFilter{
		out:        dst,
		connection: parseConnection(h.PeekAll(fasthttp.HeaderConnection)),
		forwarded:  newForwarded(x.ctx.RemoteAddr(), &x.settings.trusted),
		chunked:    r.length == chunked,
	}
	for name, value := range h.AllInOrder() {
		f.take(name, value)
	}
	dst = f.forwarded.appendFields(f.out, r.host, x.ctx.IsTLS())

	r.wantsEvents = f.wantsEvents
	if f.connection.upgrade && string(h.Protocol()) == "HTTP/1.1" && r.length == 0 {
		r.upgrade = f.upgrade
	}
	switch {
	case r.upgrade != nil:
		dst = appendField(appendField(dst, "Connection", "Upgrade"), "Upgrade", r.upgrade)
	case r.wantsEvents || r.oddBody || x.settings.MaxIdleConnections == 0:
		dst = appendField(dst, "Connection", "close")
	}
	switch {
	case r.length == chunked:
		dst = appendField(dst, "Transfer-Encoding", "chunked")
	case r.length > 0 || f.declaredLength || h.IsPost() || h.IsPut() || h.IsPatch():
		dst = append(strconv.AppendInt(append(dst, "Content-Length: "...), int64(r.length), 10), "\r\n"...)
	}
	return append(dst, "\r\n"...)
}

// fieldFilter passes on a request's end-to-end fields, and notes what the others ask.
type fieldFilter struct {
	out        []byte
	connection connectionOptions
	forwarded  forwarded
	chunked    bool

	declaredLength bool
	wantsEvents    bool
	upgrade        []byte
}

func (f *fieldFilter) take(name, value []byte) {
	switch string(name) {
	case "Host", "Expect": // the server has answered any expectation itself
		return
	case "Content-Length":
		f.declaredLength = true
		return
	case "Trailer":
		if !f.chunked {
			return
		}
	case "Te":
		if hasToken(value, "trailers") {
			f.out = appendField(f.out, "TE", "trailers")
		}
	case "Upgrade":
		// After a switch to HTTP/2, requests would pass by every limit and
		// carry whatever X-Forwarded-For they liked.
		if len(value) > 0 && !hasToken(value, "h2c") {
			f.upgrade = value
		}
	case "Accept":
		f.wantsEvents = isEventStream(value)
	}
	if !f.connection.hopByHop(name) && !f.forwarded.intercept(name, value) {
		f.out = appendField(f.out, name, value)
	}
}
