// Package static serves the files below a directory, and nothing else.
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
	files := (&fasthttp.FS{
		Root:            c.Root,
		IndexNames:      c.IndexFiles,
		AcceptByteRange: true,
		GenerateETag:    true,
		CacheDuration:   cacheDuration,
		PathNotFound:    notFound,
	}).NewRequestHandler()

	return func(ctx *fasthttp.RequestCtx) {
		switch path := ctx.Path(); {
		case !ctx.IsGet() && !ctx.IsHead():
			ctx.Error("Method not allowed\n", fasthttp.StatusMethodNotAllowed)
			ctx.Response.Header.Set(fasthttp.HeaderAllow, "GET, HEAD")
		case bytes.IndexByte(path, 0) >= 0, !c.Dotfiles && isHidden(path):
			notFound(ctx)
		default:
			files(ctx)
			if ctx.Response.StatusCode() == fasthttp.StatusFound {
				makeRedirectRelative(&ctx.Response.Header)
			}
		}
	}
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
