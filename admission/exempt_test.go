package admission

import (
	"bufio"
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"
)

// parse reads a head as a server would, or returns nil if fasthttp rejects it.
func parse(target, fields string) *fasthttp.RequestCtx {
	ctx := new(fasthttp.RequestCtx)
	head := "POST " + target + " HTTP/1.1\r\nHost: example.com\r\n" + fields + "\r\n"
	if ctx.Request.Header.Read(bufio.NewReader(strings.NewReader(head))) != nil {
		return nil
	}
	return ctx
}

func isExempt(g *Gate, ctx *fasthttp.RequestCtx) bool {
	if ctx == nil {
		return false
	}
	ticket, verdict := g.Admit(ctx, 0)
	ticket.Release(0)
	return verdict == Exempt
}

var (
	plainProbes = []string{
		"/health", "/health/", "/health/live", "/health/db/primary-1.v2", "/health?full=1", "/health/ready?next=/../work",
	}
	otherSpellings = []string{
		"/", "/work", "/healthz", "/health.php", "/HEALTH", "/Health/live", "*",
		"/health/../work", "/health/..", "/health/./live", "/health/...", "/health/live/../../work", "/work/../health",
		"/health/%2e%2e/work", "/health/.%2E/work", "/health/..%2fwork", "/health%2f..%2fwork", "/health/%252e%252e/work", "/%68ealth",
		"//health", "/health//work", `/health/..\work`, `/health\..\work`, "/health/..;/work", "/health;/../work", "/health;x=1",
		"/work?/health", "/work#/health", "/health#/../work", "/health/\xc0\xae\xc0\xae/work", "/health/．．/work", "/health/%00",
		"http://example.com/health", "http://health/work", "http://example.com/health/../work", "/health://example.com/work",
	}
)

func TestOnlyThePlainSpellingOfAProbeIsExempt(t *testing.T) {
	g := mustNew(t, Config{MaxRequests: 1})
	for _, target := range plainProbes {
		if !isExempt(g, parse(target, "")) {
			t.Errorf("%q is not exempt", target)
		}
	}
	for _, target := range otherSpellings {
		if isExempt(g, parse(target, "")) {
			t.Errorf("%q is exempt", target)
		}
	}
}

func TestAProbeWithALargeOrUnboundedBodyIsNotExempt(t *testing.T) {
	g := mustNew(t, Config{MaxRequests: 1})
	for fields, want := range map[string]bool{
		"Content-Length: 0\r\n":          true,
		"Content-Length: 4096\r\n":       true,
		"Content-Length: 4097\r\n":       false,
		"Transfer-Encoding: chunked\r\n": false,
	} {
		if got := isExempt(g, parse("/health", fields)); got != want {
			t.Errorf("with %q, exempt = %v", fields, got)
		}
	}
}

func TestAProbeRewrittenToOtherWorkIsNotExempt(t *testing.T) {
	ctx := parse("/health/work", "")
	ctx.URI().SetPath("/work")
	if isExempt(mustNew(t, Config{MaxRequests: 1}), ctx) {
		t.Error("the rewritten request is exempt")
	}
}

func TestExemptPathsReplaceTheDefaults(t *testing.T) {
	custom := mustNew(t, Config{MaxRequests: 1, ExemptPaths: []string{"/ping", "/status/*", "/"}})
	none := mustNew(t, Config{MaxRequests: 1, ExemptPaths: []string{}})
	for target, want := range map[string]bool{
		"/ping": true, "/status/db": true, "/": true, "/?a": true, "/ping/x": false, "/status": false, "/health": false,
	} {
		if got := isExempt(custom, parse(target, "")); got != want {
			t.Errorf("%q: exempt = %v", target, got)
		}
		if isExempt(none, parse(target, "")) {
			t.Errorf("%q is exempt from a gate with an empty list", target)
		}
	}
}

func FuzzEveryRouterSeesAnExemptRequestAsAProbe(f *testing.F) {
	for _, target := range append(plainProbes, otherSpellings...) {
		f.Add(target)
	}
	g := mustNew(f, Config{MaxRequests: 1})
	f.Fuzz(func(t *testing.T, target string) {
		ctx := parse(target, "")
		if !isExempt(g, ctx) {
			return
		}
		raw, _, _ := strings.Cut(string(ctx.Request.Header.RequestURI()), "?")
		views := []string{raw, string(ctx.Path()), string(ctx.URI().PathOriginal()), path.Clean(raw)}
		if u, err := url.ParseRequestURI(string(ctx.Request.Header.RequestURI())); err == nil {
			views = append(views, path.Clean(u.Path))
		}
		for _, view := range views {
			if !strings.HasPrefix(view+"/", "/health/") {
				t.Errorf("%q is exempt, and may be routed as %q", target, view)
			}
		}
	})
}
