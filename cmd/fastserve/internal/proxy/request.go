package proxy

import (
	"bytes"
	"io"
	"strconv"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/upstream"
)

// request is what the proxy has concluded about a client's request.
type request struct {
	target []byte // in origin form, but perhaps without its leading slash; or "*"
	host   []byte
	length int // of the body, or chunked

	stream      io.Reader // the body, if it is not in exchange.body
	stillComing bool      // the client had not sent all of it when the request went on
	openEnded   bool      // nor was there any telling when it would

	isHead         bool
	replayable     bool
	declaredLength bool
	announced      []byte // the Trailer lines, which go only with chunks
	upgrade        []byte // the protocols offered, if the client may switch to one
	wantsEvents    bool

	client  upstream.Client // whose bound connection it may use
	signsIn bool            // with credentials that hold for a whole connection

	// oddBody marks a GET or HEAD with a body, which ends its connection. Some
	// backends leave such a body unread and then take it for a request, and
	// their answer to that would go to another client.
	oddBody bool
}

// claim describes the request to the pool.
func (r *request) claim(done <-chan struct{}) upstream.Claim {
	return upstream.Claim{
		Done: done, Stream: r.upgrade != nil || r.wantsEvents || r.openEnded,
		Replayable: r.replayable, Client: r.client, Bind: r.signsIn,
	}
}

// prepareRequest checks the request and works out what to send.
func (x *exchange) prepareRequest() error {
	req, r := &x.ctx.Request, &x.request
	h := &req.Header
	if h.IsConnect() {
		return errConnect
	}
	r.target, r.host = originForm(h.RequestURI(), h.Host())
	// HTTP/2 can carry what would end a request line early in HTTP/1.1.
	if !visible(h.Method()) || !visible(r.target) || !visible(r.host) {
		return errBadTarget
	}
	body := req.BodyStream()
	if r.length = max(h.ContentLength(), chunked); body == nil {
		if r.length = len(req.Body()); r.length > 0 {
			body = bytes.NewReader(req.Body())
		}
	}
	if x.settings.tooLarge(int64(r.length)) {
		return errBodyTooLarge
	}
	if err := x.prepareFields(); err != nil {
		return err
	}
	if x.body.Reset(); r.length != 0 {
		if err := x.receiveBody(body); err != nil {
			return err
		}
	}
	r.isHead = h.IsHead()
	r.oddBody = r.length != 0 && (r.isHead || h.IsGet())
	r.replayable = r.stream == nil && idempotent(h.Method())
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
	dst = x.appendFraming(append(dst, x.fields...))
	return append(dst, x.body.Bytes()...)
}

// appendFraming ends the head with the fields that are about this connection.
func (x *exchange) appendFraming(dst []byte) []byte {
	h, r := &x.ctx.Request.Header, &x.request
	switch {
	case r.upgrade != nil:
		dst = appendField(appendField(dst, "Connection", "Upgrade"), "Upgrade", r.upgrade)
	case r.wantsEvents && !x.conn.Bound() || r.oddBody || x.settings.MaxIdleConnections == 0:
		dst = appendField(dst, "Connection", "close")
	}
	switch {
	case r.length == chunked:
		dst = appendField(append(dst, r.announced...), "Transfer-Encoding", "chunked")
	case r.length > 0 || r.declaredLength || h.IsPost() || h.IsPut() || h.IsPatch():
		dst = append(strconv.AppendInt(append(dst, "Content-Length: "...), int64(r.length), 10), "\r\n"...)
	}
	return append(dst, "\r\n"...)
}

// prepareFields puts in x.fields the header section, but for Host and the framing.
func (x *exchange) prepareFields() error {
	h, r := &x.ctx.Request.Header, &x.request
	f := fieldFilter{
		out: x.fields[:0], request: r, pseudonym: x.proxy.pseudonym,
		forwarded: newForwarded(x.ctx.RemoteAddr(), &x.settings.trusted),
	}
	for _, list := range h.PeekAll(fasthttp.HeaderConnection) {
		f.connection.add(list)
	}
	for name, value := range fieldsIn(h.RawHeaders()) {
		f.take(name, value)
	}
	if f.looped {
		x.proxy.log.Warn("a request came back to this proxy: a backend leads to it")
		return errLoop
	}
	x.fields = appendVia(f.forwarded.appendFields(f.out, r.host, x.ctx.IsTLS()), h.Protocol(), f.pseudonym)

	if f.connection.upgrade && string(h.Protocol()) == "HTTP/1.1" && r.length == 0 {
		r.upgrade = f.upgrade
	}
	// A proxy may carry anyone's requests on one connection, even several people's
	// from one address. Each of those must bring its own credentials.
	if !f.forwarded.trusted {
		r.client.Conn = x.ctx.ConnID()
	} else if r.signsIn {
		r.client = upstream.Client{Conn: x.ctx.ConnID(), Addr: x.settings.trusted.ClientAddr(x.ctx)}
	}
	return nil
}

// appendVia follows RFC 9110, 7.6.3.
func appendVia(dst, protocol, pseudonym []byte) []byte {
	dst = append(append(dst, "Via: "...), protocol[len("HTTP/"):]...)
	return append(append(append(dst, ' '), pseudonym...), "\r\n"...)
}

// fieldFilter passes on a request's end-to-end fields, and notes what the others ask.
type fieldFilter struct {
	out        []byte
	request    *request
	pseudonym  []byte
	connection connectionOptions
	forwarded  forwarded

	upgrade []byte
	looped  bool
}

func (f *fieldFilter) take(name, value []byte) {
	kind, r := kindOf(name), f.request
	switch kind {
	case hostField, expectField: // the server has answered any expectation itself
		return
	case contentLengthField:
		r.declaredLength = true
		return
	case trailerField:
		r.announced = appendField(r.announced, name, value)
		return
	case teField:
		if hasToken(value, "trailers") {
			f.out = appendField(f.out, "TE", "trailers")
		}
	case upgradeField:
		// After a switch to HTTP/2, requests would pass by every limit and
		// carry whatever X-Forwarded-For they liked.
		if len(value) > 0 && !hasToken(value, "h2c") {
			f.upgrade = value
		}
	case acceptField:
		r.wantsEvents = isEventStream(value)
	case authorizationField:
		r.signsIn = r.signsIn || signsInConnection(value)
	case viaField:
		f.looped = f.looped || bytes.Contains(value, f.pseudonym)
	}
	if !f.connection.hopByHop(name, kind) && !f.forwarded.intercept(name, value) {
		f.out = appendField(f.out, name, value)
	}
}

// signsInConnection reports whether a backend would take all later requests on a
// connection to be from whoever gave these credentials (RFC 4559, 6). "nego" begins both
// Negotiate and Nego2.
func signsInConnection(credentials []byte) bool {
	return hasPrefixFold(credentials, "ntlm") || hasPrefixFold(credentials, "nego") || hasPrefixFold(credentials, "kerberos")
}
