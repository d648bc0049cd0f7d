// Package static serves the files below a directory, and nothing else. It is a
// plain fasthttp handler, and knows neither the engine nor the settings.
package static

import (
	"bytes"
	"time"

	"github.com/valyala/fasthttp"
)

// cacheDuration is how long a changed file may still be served as it was, give
// or take half as long again. fasthttp's ten seconds look like a fault to
// someone who has just saved a page.
const cacheDuration = time.Second

// maxCachedSize is the largest file that FS reads through the descriptor it has
// cached. It opens a larger one again by name, but keeps the cached length: just
// after a deploy, part of the new file would pass for the whole of the old.
const maxCachedSize = 8 << 10

// Config says what to serve.
type Config struct {
	Root       string
	IndexFiles []string // tried in order for a directory, which is never listed
	Dotfiles   bool     // serve names that begin with a dot
}

// New returns a handler for GET and HEAD, with ranges and conditional requests.
//
// fasthttp.FS opens every file through os.Root, so a symbolic link is followed
// only if it is relative and stays inside. The root itself may be a link, and
// may be repointed while serving. Compression stays off, since FS would write
// its cache among the files.
func New(c Config) fasthttp.RequestHandler {
	cached, uncached := c.files(false), c.files(true)
	return func(ctx *fasthttp.RequestCtx) {
		switch path := ctx.Path(); {
		case !ctx.IsGet() && !ctx.IsHead():
			ctx.Error("Method not allowed\n", fasthttp.StatusMethodNotAllowed)
			ctx.Response.Header.Set(fasthttp.HeaderAllow, "GET, HEAD")
		case bytes.IndexByte(path, 0) >= 0, !c.Dotfiles && isHidden(path):
			notFound(ctx)
		default:
			if cached(ctx); mayHaveReopened(&ctx.Response.Header) {
				ctx.Response.Reset()
				uncached(ctx)
			}
			amend(ctx)
		}
	}
}

func (c Config) files(skipCache bool) fasthttp.RequestHandler {
	return (&fasthttp.FS{
		Root:            c.Root,
		IndexNames:      c.IndexFiles,
		AcceptByteRange: true,
		GenerateETag:    true,
		CacheDuration:   cacheDuration,
		SkipCache:       skipCache,
		PathNotFound:    notFound,
	}).NewRequestHandler()
}

// mayHaveReopened reports whether a reply may be of a file over maxCachedSize.
// FS answers 500 if such a file has gone.
func mayHaveReopened(h *fasthttp.ResponseHeader) bool {
	status := h.StatusCode()
	return h.ContentLength() > maxCachedSize || status == fasthttp.StatusPartialContent || status == fasthttp.StatusInternalServerError
}

// amend does to a reply what FS leaves undone.
func amend(ctx *fasthttp.RequestCtx) {
	switch ctx.Response.StatusCode() {
	case fasthttp.StatusFound:
		makeRedirectRelative(&ctx.Response.Header)
	case fasthttp.StatusOK, fasthttp.StatusPartialContent:
		if !preconditionsHold(&ctx.Request.Header, &ctx.Response.Header) {
			ctx.Error("Precondition failed\n", fasthttp.StatusPreconditionFailed)
		}
	}
}

// preconditionsHold evaluates the two fields that FS ignores (RFC 9110, 13.2.2).
// A client that resumes a download with them would join parts of two files.
func preconditionsHold(request *fasthttp.RequestHeader, reply *fasthttp.ResponseHeader) bool {
	if tags := request.Peek(fasthttp.HeaderIfMatch); len(tags) > 0 {
		return string(tags) == "*" // FS's tags are weak, and If-Match takes only strong ones
	}
	date := request.Peek(fasthttp.HeaderIfUnmodifiedSince)
	if len(date) == 0 {
		return true
	}
	since, badDate := fasthttp.ParseHTTPDate(date)
	modified, unknown := fasthttp.ParseHTTPDate(reply.Peek(fasthttp.HeaderLastModified))
	return badDate != nil || unknown != nil || !modified.After(since)
}

// notFound is the same for a hidden file as for a missing one.
func notFound(ctx *fasthttp.RequestCtx) {
	ctx.Error("Not found\n", fasthttp.StatusNotFound)
}

// isHidden looks at a decoded path. Windows takes a backslash for a slash.
func isHidden(path []byte) bool {
	for name := range bytes.FieldsFuncSeq(path, func(r rune) bool { return r == '/' || r == '\\' }) {
		if name[0] == '.' && string(name) != ".well-known" { // RFC 8615
			return true
		}
	}
	return false
}

// makeRedirectRelative drops the scheme and host from the redirect that adds a
// directory's slash. Behind a load balancer that ends TLS, they would send the
// client to http://.
func makeRedirectRelative(h *fasthttp.ResponseHeader) {
	var location fasthttp.URI
	if location.Parse(nil, h.Peek(fasthttp.HeaderLocation)) == nil {
		h.SetBytesV(fasthttp.HeaderLocation, location.RequestURI())
	}
}
