//go:build linux

package static

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/kit"
)

var large = strings.Repeat("0123456789", 100_000)

type served struct {
	t    *testing.T
	addr string
	stop func() (log string)
}

// serve works in a new directory, where "current" is a link to the root "www".
func serve(t *testing.T, c Config, next fasthttp.RequestHandler) served {
	t.Chdir(t.TempDir())
	for name, content := range map[string]string{
		"secret": "outside", "next/index.html": "next release",
		"www/index.html": "home", "www/docs/index.html": "docs", "www/bare/a b.css": "css", "www/large.bin": large,
		"www/.env": "hidden", "www/.git/config": "hidden", "www/.well-known/.hidden": "hidden",
		"www/.well-known/security.txt": "contact", "www/50% ?/index.html": "sale", "www/empty": "",
		"www/app.js": "plain", "www/app.js.br": "brotli", "www/app.js.gz": "gzipped",
	} {
		kit.Check(t, os.MkdirAll(filepath.Dir(name), 0o755))
		kit.Check(t, os.WriteFile(name, []byte(content), 0o644))
	}
	secret, _ := filepath.Abs("secret")
	for link, target := range map[string]string{
		"current": "www", "www/inside": "docs/index.html",
		"www/relative": "../secret", "www/absolute": secret, "www/up": "..",
	} {
		kit.Check(t, os.Symlink(target, link))
	}
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	kit.Check(t, err)
	var log bytes.Buffer
	c.Root, c.IndexFiles = "current", []string{"index.html"}
	srv := &fasthttp.Server{Handler: New(c, slog.New(slog.NewTextHandler(&log, nil)), next)}
	go func() { _ = srv.Serve(ln) }()
	stop := func() string { _ = srv.Shutdown(); return log.String() }
	t.Cleanup(func() { stop() })
	return served{t, ln.Addr().String(), stop}
}

// ask sends a request line as it is, since a client would tidy the path.
func (s served) ask(line string, headers ...string) (*http.Response, string) {
	s.t.Helper()
	conn, err := net.Dial("tcp", s.addr)
	kit.Check(s.t, err)
	defer conn.Close()
	fmt.Fprintf(conn, "%s HTTP/1.1\r\n%s\r\n\r\n", line, strings.Join(append(headers, "Host: site", "Connection: close"), "\r\n"))
	method, _, _ := strings.Cut(line, " ")
	resp, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: method})
	kit.Check(s.t, err)
	body, err := io.ReadAll(resp.Body)
	kit.Check(s.t, err)
	return resp, string(body)
}

func (s served) expect(status int, body, line string, headers ...string) http.Header {
	s.t.Helper()
	resp, got := s.ask(line, headers...)
	if resp.StatusCode != status || got != body {
		s.t.Errorf("%s: got %d %.40q, want %d %.40q", line, resp.StatusCode, got, status, body)
	}
	return resp.Header
}

func TestFilesAndIndexesAreServed(t *testing.T) {
	s := serve(t, Config{}, nil)
	s.expect(200, "home", "GET /")
	s.expect(200, "docs", "GET /docs/")
	s.expect(200, "docs", "GET /inside")
	s.expect(200, large, "GET /large.bin")
	s.expect(200, "", "GET /empty")
	s.expect(404, "Not found\n", "GET /index.html/")
	s.expect(403, "Directory index is forbidden", "GET /bare/")
	for _, header := range [][2]string{
		{s.expect(200, "css", "GET /bare/a%20b.css").Get("Content-Type"), "text/css; charset=utf-8"},
		{s.expect(200, "", "HEAD /large.bin").Get("Content-Length"), "1000000"},
		{s.expect(302, "", "GET //docs?a=%26").Get("Location"), "/docs/?a=%26"},
		{s.expect(302, "", "GET /50%25%20%3F").Get("Location"), "/50%25%20%3F/"},
		{s.expect(200, "", "HEAD /").Get("Content-Length"), "4"},
		{s.expect(405, "Method not allowed\n", "DELETE /index.html").Get("Allow"), "GET, HEAD"},
	} {
		if header[0] != header[1] {
			t.Errorf("got %q, want %q", header[0], header[1])
		}
	}
}

func TestRangesAndConditionsAreHonoured(t *testing.T) {
	s := serve(t, Config{}, nil)
	h := s.expect(206, "345", "GET /large.bin", "Range: bytes=500003-500005")
	s.expect(416, "Range Not Satisfiable", "GET /large.bin", "Range: bytes=1000000-")
	s.expect(304, "", "GET /large.bin", "If-None-Match: "+h.Get("ETag"))
	s.expect(304, "", "GET /large.bin", "If-Modified-Since: "+h.Get("Last-Modified"))
	s.expect(200, large, "GET /large.bin", `If-None-Match: "other"`, "If-Modified-Since: "+h.Get("Last-Modified"))
	s.expect(304, "", "GET /large.bin", `If-None-Match: "other", W/`+h.Get("ETag"))
	s.expect(206, "me", "GET /", "Range: bytes=-2")
	s.expect(200, "home", "GET /", "Range: bytes=0-0,2-3")
	kit.Equal(t, h.Get("Content-Range"), "bytes 500003-500005/1000000")
}

func TestADownloadIsNotResumedFromAFileThatHasChanged(t *testing.T) {
	s := serve(t, Config{}, nil)
	const line, resume, failed = "GET /large.bin", "Range: bytes=3-5", "Precondition failed\n"
	const earlier = "Sat, 01 Jan 2000 00:00:00 GMT"
	h := s.expect(206, "345", line, resume, "If-Match: *")
	modified, etag := h.Get("Last-Modified"), h.Get("ETag")
	s.expect(206, "345", line, resume, "If-Range: "+etag)
	s.expect(206, "345", line, resume, "If-Match: "+etag)
	s.expect(200, large, line, resume, "If-Range: W/"+etag)
	s.expect(412, failed, line, resume, "If-Match: W/"+etag)
	s.expect(206, "345", line, resume, "If-Unmodified-Since: "+modified)
	s.expect(206, "345", line, resume, "If-Unmodified-Since: not a date")
	s.expect(206, "345", line, resume, "If-Range: "+modified)
	s.expect(200, large, line, resume, "If-Range: "+earlier)
	s.expect(412, failed, line, resume, "If-Unmodified-Since: "+earlier)
	s.expect(412, failed, line, resume, `If-Match: "other"`)
	s.expect(404, "Not found\n", "GET /missing", `If-Match: "other"`)
}

func TestNothingOutsideTheRootIsReachable(t *testing.T) {
	s := serve(t, Config{Dotfiles: true}, nil)
	for _, path := range []string{
		"/../secret", "/%2e%2e/secret", "/docs/..%2f..%2fsecret", `/..\secret`, "/%252e%252e/secret", "/index.html%00",
		"/relative", "/absolute", "/up/secret", "/up/next/",
	} {
		s.expect(404, "Not found\n", "GET "+path)
	}
}

func TestDotfilesAreHiddenUnlessAskedFor(t *testing.T) {
	hiding, showing := serve(t, Config{}, nil), serve(t, Config{Dotfiles: true}, nil)
	for _, path := range []string{"/.env", "/%2eenv", "/.git/config", "/.well-known/../.env", "/.well-known/.hidden"} {
		hiding.expect(404, "Not found\n", "GET "+path)
		showing.expect(200, "hidden", "GET "+path)
	}
	hiding.expect(200, "contact", "GET /.well-known/security.txt")
}

func TestNothingIsWrittenIntoTheRoot(t *testing.T) {
	s := serve(t, Config{}, nil)
	list := func() (names []string) {
		kit.Check(t, filepath.WalkDir(".", func(name string, _ fs.DirEntry, err error) error {
			names = append(names, name)
			return err
		}))
		return names
	}
	before := list()
	s.expect(200, large, "GET /large.bin", "Accept-Encoding: gzip, br, zstd")
	if after := list(); !slices.Equal(before, after) {
		t.Errorf("had %q, now %q", before, after)
	}
}

func TestARepointedRootIsServedWithoutARestart(t *testing.T) {
	s := serve(t, Config{}, nil)
	s.expect(200, "home", "GET /")
	kit.Check(t, os.Symlink("next", "staged"))
	kit.Check(t, os.Rename("staged", "current"))
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		if _, body := s.ask("GET /"); body == "next release" {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("still serving %q", body)
		}
	}
}

func TestOnlyFaultsThatAnOperatorCanMendAreLogged(t *testing.T) {
	s := serve(t, Config{}, nil)
	for _, path := range []string{"/missing", "/index.html/below", "/bare/", "/%00", "/" + strings.Repeat("x", 300), "/relative"} {
		s.ask("GET " + path)
	}
	if log := s.stop(); strings.Count(log, "\n") != 1 || !strings.Contains(log, "/relative") {
		t.Errorf("log:\n%s", log)
	}
}

func TestANamedPipeIsNotWaitedFor(t *testing.T) {
	s := serve(t, Config{}, nil)
	kit.Check(t, syscall.Mkfifo("www/pipe", 0o644))
	s.expect(404, "Not found\n", "GET /pipe")
}

func TestContentTypesDoNotDependOnTheHost(t *testing.T) {
	s := serve(t, Config{}, nil)
	for name, want := range map[string]string{
		"a.webm": "video/webm", "a.ts": "video/mp2t", "a.m3u8": "application/vnd.apple.mpegurl", "a.otf": "font/otf",
		"A.MOV": "video/quicktime", "a.webmanifest": "application/manifest+json", "a.mjs": "text/javascript; charset=utf-8",
		"a.tar.gz": "application/gzip", "LICENSE": "text/plain; charset=utf-8", "a.sh": "text/plain; charset=utf-8",
	} {
		kit.Check(t, os.WriteFile("www/"+name, []byte("text"), 0o644))
		kit.Equal(t, s.expect(200, "text", "GET /"+name).Get("Content-Type"), want)
	}
}

func TestTheSiblingThatTheClientLikesBestIsServed(t *testing.T) {
	s := serve(t, Config{CacheControl: "max-age=60"}, nil)
	codings, tags := map[string]string{"brotli": "br", "gzipped": "gzip"}, map[string]bool{}
	for accepted, want := range map[string]string{
		"": "plain", "zstd": "plain", "gzip, deflate, br, zstd": "brotli", "GZIP": "gzipped", "*": "brotli",
		"br;q=0, *": "gzipped", "br; q=0.5, gzip": "gzipped", "gzip;q=0": "plain", "identity, gzip;q=0.1": "plain",
	} {
		h := s.expect(200, want, "GET /app.js", "Accept-Encoding: "+accepted)
		kit.Equal(t, h.Get("Content-Encoding"), codings[want])
		kit.Equal(t, h.Get("Content-Type"), "text/javascript; charset=utf-8")
		tags[h.Get("ETag")] = true
		for _, h := range []http.Header{h, s.expect(304, "", "GET /app.js", "Accept-Encoding: "+accepted, "If-None-Match: "+h.Get("ETag"))} {
			kit.Equal(t, h.Get("Vary")+"; "+h.Get("Cache-Control"), "Accept-Encoding; max-age=60")
		}
	}
	kit.Equal(t, len(tags), 3)
	kit.Equal(t, s.expect(200, "gzipped", "GET /app.js.gz", "Accept-Encoding: gzip").Get("Content-Encoding"), "")
	kit.Equal(t, s.expect(200, "home", "GET /", "Accept-Encoding: gzip").Get("Vary"), "")
	kit.Equal(t, s.expect(404, "Not found\n", "GET /missing").Get("Cache-Control"), "")
}

func TestASiblingOfAnEarlierFileIsIgnored(t *testing.T) {
	s := serve(t, Config{}, nil)
	kit.Check(t, os.Chtimes("www/app.js.br", time.Time{}, time.Now().Add(-time.Hour)))
	s.expect(200, "plain", "GET /app.js", "Accept-Encoding: br")
}

const browser = "Accept: text/html,application/xhtml+xml,*/*;q=0.8"

func TestTheFallbackAnswersForPagesButNotForAssets(t *testing.T) {
	s := serve(t, Config{Fallback: "index.html", CacheControl: "private, max-age=31536000, immutable"}, nil)
	s.expect(200, "home", "GET /users/7", "Accept: */*")
	s.expect(200, "home", "GET /bare/")
	s.expect(200, "docs", "GET /docs/", browser)
	s.expect(404, "Not found\n", "GET /missing.js", "Accept: */*")
	s.expect(405, "Method not allowed\n", "POST /users/7", browser)
	h := s.expect(200, "home", "GET /users/j.doe", browser)
	kit.Equal(t, h.Get("Vary")+"; "+h.Get("Cache-Control"), "Accept; no-cache, private")
	kit.Equal(t, s.expect(200, "home", "GET /").Get("Cache-Control"), "no-cache, private")
	kit.Equal(t, s.expect(200, "plain", "GET /app.js").Get("Cache-Control"), "private, max-age=31536000, immutable")
}

func TestWhatNoFileAnswersGoesToTheNextHandler(t *testing.T) {
	next := func(ctx *fasthttp.RequestCtx) {
		fmt.Fprintf(ctx, "%s %s", ctx.Method(), ctx.Request.Header.RequestURI())
	}
	s := serve(t, Config{CacheControl: "max-age=60"}, next)
	s.expect(200, "home", "GET /")
	s.expect(302, "", "GET /docs")
	s.expect(200, "GET /", "GET /", "Upgrade: WebSocket")
	for _, line := range []string{"GET /api//a%2Fb?c", "GET /bare", "GET /bare/", "GET /.env", "GET /relative", "POST /index.html"} {
		kit.Equal(t, s.expect(200, line, line, browser).Get("Cache-Control"), "")
	}

	s = serve(t, Config{Fallback: "index.html"}, next)
	s.expect(200, "home", "GET /users/7", browser)
	kit.Equal(t, s.expect(200, "GET /users/7", "GET /users/7", "Accept: */*").Get("Vary"), "Accept")
}
