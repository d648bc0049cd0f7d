//go:build unix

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
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

var large = strings.Repeat("0123456789", 100_000)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type site struct {
	t    *testing.T
	addr string
	stop func() (log string)
}

// serve works in a new directory, where "current" is a link to the root "www".
func serve(t *testing.T, dotfiles bool) site {
	t.Chdir(t.TempDir())
	for name, content := range map[string]string{
		"secret": "outside", "next/index.html": "next release",
		"www/index.html": "home", "www/docs/index.html": "docs", "www/bare/a b.css": "css", "www/large.bin": large,
		"www/.env": "hidden", "www/.git/config": "hidden", "www/.well-known/.hidden": "hidden",
		"www/.well-known/security.txt": "contact",
	} {
		check(t, os.MkdirAll(filepath.Dir(name), 0o755))
		check(t, os.WriteFile(name, []byte(content), 0o644))
	}
	secret, _ := filepath.Abs("secret")
	for link, target := range map[string]string{
		"current": "www", "www/inside": "docs/index.html",
		"www/relative": "../secret", "www/absolute": secret, "www/up": "..",
	} {
		check(t, os.Symlink(target, link))
	}
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	var log bytes.Buffer
	srv := &fasthttp.Server{
		Handler: New(Config{Root: "current", IndexFiles: []string{"index.html"}, Dotfiles: dotfiles}),
		Logger:  Logger(slog.New(slog.NewTextHandler(&log, nil))),
	}
	go func() { _ = srv.Serve(ln) }()
	stop := func() string { _ = srv.Shutdown(); return log.String() }
	t.Cleanup(func() { stop() })
	return site{t, ln.Addr().String(), stop}
}

// ask sends a request line as it is, since a client would tidy the path.
func (s site) ask(line string, headers ...string) (*http.Response, string) {
	s.t.Helper()
	conn, err := net.Dial("tcp", s.addr)
	check(s.t, err)
	defer conn.Close()
	fmt.Fprintf(conn, "%s HTTP/1.1\r\n%s\r\n\r\n", line, strings.Join(append(headers, "Host: site", "Connection: close"), "\r\n"))
	method, _, _ := strings.Cut(line, " ")
	resp, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: method})
	check(s.t, err)
	body, err := io.ReadAll(resp.Body)
	check(s.t, err)
	return resp, string(body)
}

func (s site) expect(status int, body, line string, headers ...string) http.Header {
	s.t.Helper()
	resp, got := s.ask(line, headers...)
	if resp.StatusCode != status || got != body {
		s.t.Errorf("%s: got %d %.40q, want %d %.40q", line, resp.StatusCode, got, status, body)
	}
	return resp.Header
}

func TestFilesAndIndexesAreServed(t *testing.T) {
	s := serve(t, false)
	s.expect(200, "home", "GET /")
	s.expect(200, "docs", "GET /docs/")
	s.expect(200, "docs", "GET /inside")
	s.expect(200, large, "GET /large.bin")
	s.expect(403, "Directory index is forbidden", "GET /bare/")
	for _, header := range [][2]string{
		{s.expect(200, "css", "GET /bare/a%20b.css").Get("Content-Type"), "text/css; charset=utf-8"},
		{s.expect(200, "", "HEAD /large.bin").Get("Content-Length"), "1000000"},
		{s.expect(302, "", "GET //docs?a=%26").Get("Location"), "/docs/?a=%26"},
		{s.expect(405, "Method not allowed\n", "DELETE /index.html").Get("Allow"), "GET, HEAD"},
	} {
		if header[0] != header[1] {
			t.Errorf("got %q, want %q", header[0], header[1])
		}
	}
}

func TestRangesAndConditionsAreHonoured(t *testing.T) {
	s := serve(t, false)
	h := s.expect(206, "345", "GET /large.bin", "Range: bytes=500003-500005")
	s.expect(416, "Range Not Satisfiable", "GET /large.bin", "Range: bytes=1000000-")
	s.expect(304, "", "GET /large.bin", "If-None-Match: "+h.Get("ETag"))
	s.expect(304, "", "GET /large.bin", "If-Modified-Since: "+h.Get("Last-Modified"))
	s.expect(200, large, "GET /large.bin", `If-None-Match: "other"`)
}

func TestADownloadIsNotResumedFromAFileThatHasChanged(t *testing.T) {
	s := serve(t, false)
	const line, resume, failed = "GET /large.bin", "Range: bytes=3-5", "Precondition failed\n"
	const earlier = "Sat, 01 Jan 2000 00:00:00 GMT"
	modified := s.expect(206, "345", line, resume, "If-Match: *").Get("Last-Modified")
	s.expect(206, "345", line, resume, "If-Unmodified-Since: "+modified)
	s.expect(206, "345", line, resume, "If-Unmodified-Since: not a date")
	s.expect(206, "345", line, resume, "If-Range: "+modified)
	s.expect(200, large, line, resume, "If-Range: "+earlier)
	s.expect(412, failed, line, resume, "If-Unmodified-Since: "+earlier)
	s.expect(412, failed, line, resume, `If-Match: "other"`)
	s.expect(404, "Not found\n", "GET /missing", `If-Match: "other"`)
}

func TestAReplacedFileIsServedWholeAsItWasOrAsItIs(t *testing.T) {
	t.Chdir(t.TempDir())
	handle := New(Config{Root: "."})
	// A reply holds its file until its body is read, as that of a slow client does.
	begin := func(name string) *fasthttp.Response {
		var ctx fasthttp.RequestCtx
		ctx.Init(&fasthttp.Request{}, nil, nil)
		ctx.Request.SetRequestURI("/" + name)
		handle(&ctx)
		return &ctx.Response
	}
	for _, size := range []int{maxCachedSize, maxCachedSize + 1} {
		name, was, is := fmt.Sprint(size), strings.Repeat("a", size), strings.Repeat("b", 2*size)
		check(t, os.WriteFile(name, []byte(was), 0o644))
		first := begin(name)
		check(t, os.WriteFile("staged", []byte(is), 0o644))
		check(t, os.Rename("staged", name))
		for _, reply := range []*fasthttp.Response{begin(name), first} {
			if got := string(reply.Body()); got != was && got != is {
				t.Errorf("a file of %d bytes, replaced by one of %d: got %d of %.1q", len(was), len(is), len(got), got)
			}
		}
	}
}

func TestNothingOutsideTheRootIsReachable(t *testing.T) {
	s := serve(t, true)
	for _, path := range []string{
		"/../secret", "/%2e%2e/secret", "/docs/..%2f..%2fsecret", `/..\secret`, "/%252e%252e/secret", "/index.html%00",
		"/relative", "/absolute", "/up/secret", "/up/next/",
	} {
		s.expect(404, "Not found\n", "GET "+path)
	}
}

func TestDotfilesAreHiddenUnlessAskedFor(t *testing.T) {
	hiding, showing := serve(t, false), serve(t, true)
	for _, path := range []string{"/.env", "/%2eenv", "/.git/config", "/.well-known/../.env", "/.well-known/.hidden"} {
		hiding.expect(404, "Not found\n", "GET "+path)
		showing.expect(200, "hidden", "GET "+path)
	}
	hiding.expect(200, "contact", "GET /.well-known/security.txt")
}

func TestNothingIsWrittenIntoTheRoot(t *testing.T) {
	s := serve(t, false)
	list := func() (names []string) {
		check(t, filepath.WalkDir(".", func(name string, _ fs.DirEntry, err error) error {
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
	s := serve(t, false)
	s.expect(200, "home", "GET /")
	check(t, os.Symlink("next", "staged"))
	check(t, os.Rename("staged", "current"))
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		if _, body := s.ask("GET /"); body == "next release" {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("still serving %q", body)
		}
	}
}

func TestOnlyFaultsThatAnOperatorCanMendAreLogged(t *testing.T) {
	s := serve(t, false)
	for _, path := range []string{"/missing", "/index.html/below", "/bare/", "/relative"} {
		s.ask("GET " + path)
	}
	if log := s.stop(); strings.Count(log, "\n") != 1 || !strings.Contains(log, "/relative") {
		t.Errorf("log:\n%s", log)
	}
}
