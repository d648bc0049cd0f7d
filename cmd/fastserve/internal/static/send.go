package static

import (
	"fmt"
	"io"
	"os"

	"github.com/valyala/fasthttp"
)

// send answers with the variant of r that suits the client. After an error the reply is untouched.
//
// The head and the body always describe the same file: either both were taken
// when r was resolved, or both come from the descriptor that is opened here.
func (s *site) send(ctx *fasthttp.RequestCtx, r *resource) error {
	v := r.choose(&ctx.Request.Header)
	if v.content != nil {
		if part, ok := writeHead(ctx, r, v.coding, &v.version); ok {
			ctx.Response.SetBodyRaw(v.content[part.start:part.end])
		}
		return nil
	}

	f, current, err := s.reopen(v)
	if err != nil {
		return err
	}
	part, ok := writeHead(ctx, r, v.coding, &current)
	if !ok {
		f.Close()
		return nil
	}
	if part.start > 0 {
		_, _ = f.Seek(part.start, io.SeekStart) // cannot fail within a regular file
	}
	ctx.SetBodyStream(&fileBody{io.LimitedReader{R: f, N: part.end - part.start}, f}, int(part.end-part.start))
	return nil
}

// reopen opens whatever has v's name now.
func (s *site) reopen(v *variant) (*os.File, version, error) {
	root, err := os.OpenRoot(s.Root)
	if err != nil {
		return nil, version{}, err
	}
	defer root.Close()
	f, err := openFile(root, v.name)
	if err != nil || f.identity == v.identity {
		return f.File, v.version, err
	}
	current, err := s.digests.versionOf(f, nil)
	if err != nil {
		f.Close()
	}
	return f.File, current, err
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

// fileBody is a part of a file, as the body of one reply.
type fileBody struct {
	io.LimitedReader
	io.Closer
}

// WriteTo shows w the file itself, so that it can use sendfile.
func (b *fileBody) WriteTo(w io.Writer) (int64, error) { return io.Copy(w, &b.LimitedReader) }
