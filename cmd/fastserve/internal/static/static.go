// Package static serves the files below a directory. It is a plain fasthttp
// handler, and knows neither the engine nor the settings.
//
// Every file is opened through os.Root, so a symbolic link is followed only if
// it is relative and stays inside. The root itself may be a link, and may be
// repointed while serving. Nothing is ever written.
package static

import (
	"bytes"
	"log/slog"
	"path"
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/ratelog"
)

// Config says what to serve.
type Config struct {
	Root         string
	IndexFiles   []string // tried in order for a directory, which is never listed
	Dotfiles     bool     // serve names that begin with a dot
	Fallback     string   // a file below Root, for the pages that have none of their own
	CacheControl string   // the header's value; empty for none
}

// site is safe for concurrent use.
type site struct {
	Config
	next         fasthttp.RequestHandler // nil when there are only files
	log          *slog.Logger
	fallbackPath []byte
	// fallbackCacheControl replaces CacheControl for the fallback file.
	fallbackCacheControl string

	recent  recent
	digests digests
}

// New returns a handler for GET and HEAD, with ranges and conditional requests.
// A request that no file answers goes to next, untouched. If next is nil, it is
// refused. log gets the faults that an operator can mend.
func New(c Config, log *slog.Logger, next fasthttp.RequestHandler) fasthttp.RequestHandler {
	s := &site{Config: c, next: next, log: ratelog.New(log), fallbackCacheControl: revalidated(c.CacheControl)}
	if c.Fallback != "" {
		s.fallbackPath = []byte(path.Join("/", c.Fallback))
	}
	return s.handle
}

func (s *site) handle(ctx *fasthttp.RequestCtx) {
	switch reads := ctx.IsGet() || ctx.IsHead(); {
	case s.next != nil && (!reads || asksForWebSocket(&ctx.Request.Header)):
		s.next(ctx)
		return
	case !reads:
		ctx.Error("Method not allowed\n", fasthttp.StatusMethodNotAllowed)
		ctx.Response.Header.Set(fasthttp.HeaderAllow, "GET, HEAD")
		return
	}

	found := nothing
	if target := ctx.Path(); s.Dotfiles || !isHidden(target) {
		found = s.serve(ctx, target)
	}
	if found.answered() {
		return
	}
	if !s.wantsFallback(ctx) || !s.serve(ctx, s.fallbackPath).answered() {
		s.pass(ctx, found)
	}
	if s.fallbackPath != nil { // or a cache could give the page to a caller of the API
		ctx.Response.Header.Add(fasthttp.HeaderVary, fasthttp.HeaderAccept)
	}
}

// serve answers with what is at target, if it can, and reports what was there.
func (s *site) serve(ctx *fasthttp.RequestCtx, target []byte) outcome {
	r := s.lookUp(target)
	if r.outcome == aFile && s.send(ctx, r) != nil {
		// It has gone since it was looked up, and something else may have its place.
		if r = s.resolve(string(target), nil); r.outcome == aFile {
			if err := s.send(ctx, r); err != nil {
				r = s.failure(string(target), err)
			}
		}
	}
	switch r.outcome {
	case lacksSlash:
		redirectToDirectory(ctx)
	case broken:
		ctx.Error("Cannot read the file\n", fasthttp.StatusInternalServerError)
	}
	return r.outcome
}

// wantsFallback tells a request for a page from one for a missing script or
// image, or for the API behind next. A browser names HTML only for a page.
func (s *site) wantsFallback(ctx *fasthttp.RequestCtx) bool {
	if s.fallbackPath == nil {
		return false
	}
	return quality(ctx.Request.Header.PeekAll(fasthttp.HeaderAccept), "text/html") > 0 ||
		s.next == nil && path.Ext(string(ctx.Path())) == ""
}

// pass deals with a request that no file answers. A hidden file looks like a missing one.
func (s *site) pass(ctx *fasthttp.RequestCtx, found outcome) {
	switch {
	case s.next != nil:
		s.next(ctx)
	case found == noIndex:
		ctx.Error("Directory index is forbidden", fasthttp.StatusForbidden)
	default:
		ctx.Error("Not found\n", fasthttp.StatusNotFound)
	}
}

// asksForWebSocket keeps an index file from answering a handshake on "/".
func asksForWebSocket(h *fasthttp.RequestHeader) bool {
	return bytes.EqualFold(h.Peek(fasthttp.HeaderUpgrade), []byte("websocket"))
}

// isHidden looks at a decoded path. Windows takes a backslash for a slash.
func isHidden(target []byte) bool {
	for name := range bytes.FieldsFuncSeq(target, func(r rune) bool { return r == '/' || r == '\\' }) {
		if name[0] == '.' && string(name) != ".well-known" { // RFC 8615
			return true
		}
	}
	return false
}

// redirectToDirectory names no scheme or host. Behind a load balancer that ends
// TLS, they would send the client to http://.
func redirectToDirectory(ctx *fasthttp.RequestCtx) {
	var location fasthttp.URI
	ctx.URI().CopyTo(&location)
	location.SetPath(strings.ReplaceAll(string(ctx.Path()), "%", "%25") + "/") // SetPath decodes
	ctx.Response.Header.SetBytesV(fasthttp.HeaderLocation, location.RequestURI())
	ctx.SetStatusCode(fasthttp.StatusFound)
}

// revalidated returns a Cache-Control that allows no more than the given one, and
// no use without asking. An application's page names the scripts of one release,
// so a browser that kept it would never see the next.
func revalidated(cacheControl string) string {
	kept := "no-cache"
	for directive := range strings.SplitSeq(strings.ToLower(cacheControl), ",") {
		if directive = strings.TrimSpace(directive); directive == "private" || directive == "no-store" {
			kept += ", " + directive
		}
	}
	return kept
}
