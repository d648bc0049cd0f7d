package bridge

import (
	"bytes"
	"errors"

	"github.com/valyala/fasthttp"
)

var errLeftOver = errors.New("fasthttp ended the head before its empty line")

// ParseHead has fasthttp parse exactly one head, and settles the request's host
// as fasthttp's server does. It keeps no reference to head.
func (c *Context) ParseHead(head []byte) error {
	h := &c.Request.Header
	if err := c.parsed(h.Read(view(&c.reader, head))); err != nil {
		return err
	}
	// User information can disguise the host (RFC 9110, section 4.2.4).
	if bytes.IndexByte(h.Host(), '@') >= 0 {
		return fasthttp.ErrorInvalidURI
	}
	target := h.RequestURI()
	if target[0] == '/' && len(h.Host()) > 0 {
		return nil
	}
	absolute := target[0] != '/' && bytes.Contains(target, []byte("://"))
	authority := authorityOf(target)
	if h.IsConnect() && !absolute {
		authority = target
	}
	if bytes.IndexByte(authority, '@') >= 0 || absolute && len(authority) == 0 {
		return fasthttp.ErrorInvalidURI
	}
	if absolute { // which overrides Host (RFC 9112, section 3.2.2)
		h.SetHostBytes(authority)
	}
	return nil
}

// authorityOf returns what follows the "//" of a target that has one before any
// other slash.
func authorityOf(target []byte) []byte {
	scheme, rest, ok := bytes.Cut(target, []byte("//"))
	if !ok || bytes.IndexByte(scheme, '/') >= 0 {
		return nil
	}
	if end := bytes.IndexAny(rest, "/?#"); end >= 0 {
		return rest[:end]
	}
	return rest
}

// ParseURI parses the request's target and host, and reports whether they are valid.
func (c *Context) ParseURI() error {
	c.Request.URI()
	return *requestURIError.of(&c.RequestCtx)
}

// ParseTrailer adds exactly one trailer, with its empty line, to the request.
func (c *Context) ParseTrailer(trailer []byte) error {
	return c.parsed(c.Request.Header.ReadTrailer(view(&c.reader, trailer)))
}

func (c *Context) parsed(err error) error {
	if err == nil && c.reader.Buffered() > 0 {
		err = errLeftOver
	}
	*readerBuffer.of(&c.reader) = nil
	return err
}

// MarkHTTP2 names the request's protocol, and keeps the features that fasthttp
// offers only to HTTP/1.1, such as early hints.
func (c *Context) MarkHTTP2() {
	c.Request.Header.SetProtocol("HTTP/2.0")
	*requestNot11.of(&c.RequestCtx) = false
}

// PrepareReply restores the Server header if the handler reset the reply, and
// tells fasthttp if the client cannot read chunks.
func (c *Context) PrepareReply(http10 bool) {
	ctx := &c.RequestCtx
	if line := replyServerLine.of(ctx); len(*line) == 0 && len(ctx.Response.Header.Server()) == 0 {
		*line = c.template.serverLine
	}
	if http10 {
		*replyNot11.of(ctx) = true
	}
}

// SendsBody reports whether the reply's body belongs on the wire (RFC 9112,
// section 6.3).
func (c *Context) SendsBody() bool {
	ctx, status := &c.RequestCtx, c.Response.StatusCode()
	switch {
	case ctx.Response.SkipBody || *replyToHead.of(ctx):
		return false
	case *replyToConnect.of(ctx) && status/100 == 2:
		return false
	}
	return status/100 != 1 && status != fasthttp.StatusNoContent && status != fasthttp.StatusNotModified
}
