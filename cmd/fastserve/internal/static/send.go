package static

import (
	"bytes"
	"fmt"
	"os"

	"github.com/valyala/fasthttp"
)

// send answers with the variant of r that suits the client. After an error the reply is untouched.
//
// The head and the body always describe the same file: either both were taken
// when r was resolved, or both come from a descriptor that has just been looked at.
func (s *site) send(ctx *fasthttp.RequestCtx, r *resource) (err error) {
	v := r.choose(&ctx.Request.Header)
	var f *descriptor
	if v.open != nil && (v.content == nil || suitsSendfile(ctx)) {
		f = v.rejoin()
	}
	current := v.version
	switch {
	case f != nil:
	case v.content != nil:
		if part, ok := writeHead(ctx, r, v.coding, &current); ok {
			ctx.Response.SetBodyRaw(v.content[part.start:part.end])
		}
		return nil
	default:
		if f, current, err = s.reopen(v); err != nil {
			return err
		}
	}
	if part, ok := writeHead(ctx, r, v.coding, &current); ok {
		ctx.SetBodyStream(&fileBody{f, part}, int(part.end-part.start))
	} else {
		f.Close()
	}
	return nil
}

// suitsSendfile reports whether a body goes to the socket as it is.
func suitsSendfile(ctx *fasthttp.RequestCtx) bool {
	return !ctx.IsTLS() && bytes.HasPrefix(ctx.Request.Header.Protocol(), []byte("HTTP/1."))
}

// rejoin returns the descriptor that v has kept, or nil if that has closed or the file has changed.
func (v *variant) rejoin() *descriptor {
	if !v.open.join() {
		return nil
	}
	if info, err := v.open.Stat(); err != nil || identify(info) != v.identity {
		v.open.Close()
		return nil
	}
	return v.open
}

// reopen opens whatever has v's name now.
func (s *site) reopen(v *variant) (*descriptor, version, error) {
	root, err := os.OpenRoot(s.Root)
	if err != nil {
		return nil, version{}, err
	}
	defer root.Close()
	f, err := openFile(root, v.name)
	if err != nil || f.identity == v.identity {
		return f.descriptor, v.version, err
	}
	current, err := s.digests.versionOf(f, nil)
	if err != nil {
		f.Close()
	}
	return f.descriptor, current, err
}

// writeHead writes all of the reply but the file's bytes, and reports which of those follow, if any.
func writeHead(ctx *fasthttp.RequestCtx, r *resource, coding string, v *version) (part span, hasBody bool) {
	h := &ctx.Response.Header
	status, part := evaluate(&ctx.Request.Header, v)
	switch status {
	case fasthttp.StatusPreconditionFailed:
		ctx.Error("Precondition failed\n", status)
		return part, false
	case fasthttp.StatusRequestedRangeNotSatisfiable:
		ctx.Error("Range Not Satisfiable", status)
		h.Set(fasthttp.HeaderContentRange, fmt.Sprint("bytes */", v.size))
		return part, false
	case fasthttp.StatusPartialContent:
		h.Set(fasthttp.HeaderContentRange, fmt.Sprintf("bytes %d-%d/%d", part.start, part.end-1, v.size))
	}

	// A 304 repeats these, so that a cache can refresh its copy (RFC 9110, section 15.4.5).
	h.SetStatusCode(status)
	h.Set(fasthttp.HeaderETag, v.etag)
	if len(r.variants) > 1 {
		h.Set(fasthttp.HeaderVary, fasthttp.HeaderAcceptEncoding)
	}
	if r.cacheControl != "" {
		h.Set(fasthttp.HeaderCacheControl, r.cacheControl)
	}
	if status == fasthttp.StatusNotModified {
		return part, false
	}

	h.SetContentType(r.contentType)
	h.SetContentEncoding(coding)
	h.Set(fasthttp.HeaderLastModified, v.lastModified)
	h.Set(fasthttp.HeaderAcceptRanges, "bytes")
	h.SetContentLength(int(part.end - part.start))
	return part, !ctx.IsHead()
}
