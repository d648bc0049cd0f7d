package admission

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/valyala/fasthttp"
)

// maxExemptBody leaves room for a probe that posts a few fields, and none for
// an upload that would be buffered while every other one is refused.
const maxExemptBody = 4 << 10

// exemptPath is one entry of Config.ExemptPaths.
type exemptPath struct {
	path    string // without the "*"
	subtree bool
}

type exemptPaths []exemptPath

func compileExemptPaths(patterns []string) (exemptPaths, error) {
	if patterns == nil {
		patterns = []string{"/health", "/health/*"}
	}
	paths := make(exemptPaths, len(patterns))
	for i, pattern := range patterns {
		path, subtree := strings.CutSuffix(pattern, "*")
		if !isPlain([]byte(path)) || subtree && !strings.HasSuffix(path, "/") {
			return nil, fmt.Errorf(`admission: ExemptPaths has %q; want a path such as "/ping" or "/status/*", `+
				`made of letters, digits and "-._~/", with no dot or empty segments`, pattern)
		}
		paths[i] = exemptPath{path, subtree}
	}
	return paths, nil
}

// match reports whether the request is exempt.
//
// Routers disagree about how to clean a path, so none of them is imitated: a
// path is exempt only if there is nothing in it to clean.
func (e exemptPaths) match(ctx *fasthttp.RequestCtx) bool {
	target := ctx.Request.Header.RequestURI()
	for _, p := range e {
		n := len(p.path)
		// The last byte turns most requests away without a call to compare the rest.
		if len(target) < n || target[n-1] != p.path[n-1] || string(target[:n]) != p.path {
			continue
		}
		if path, _, _ := bytes.Cut(target, []byte("?")); p.subtree || len(path) == n {
			// An outer middleware may have rewritten the path that the app routes on.
			return isPlain(path) && hasSmallBody(&ctx.Request.Header) && bytes.Equal(path, ctx.Path())
		}
	}
	return false
}

func hasSmallBody(h *fasthttp.RequestHeader) bool {
	const chunked = -1
	n := h.ContentLength()
	return n != chunked && n <= maxExemptBody
}

// isPlain reports whether path is absolute and reads the same before and after
// any decoding or normalisation (RFC 3986, section 6.2.2).
func isPlain(path []byte) bool {
	if len(path) == 0 || path[0] != '/' || bytes.Contains(path, []byte("//")) || len(bytes.TrimLeft(path, unreserved+"/")) > 0 {
		return false
	}
	for segment := range bytes.SplitSeq(path, []byte("/")) {
		if len(segment) > 0 && len(bytes.Trim(segment, ".")) == 0 {
			return false
		}
	}
	return true
}

// unreserved follows RFC 3986, section 2.3.
const unreserved = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-._~"
