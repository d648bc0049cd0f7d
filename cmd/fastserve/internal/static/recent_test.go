//go:build linux

package static

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/kit"
)

// sizes has one for each way of holding a file and of making its ETag.
var sizes = []int{10, minKeptOpen - 1, maxHeldFile, maxHeldFile + 1, maxDigested + 1}

func newSite(t *testing.T) *site {
	return &site{Config: Config{Root: t.TempDir()}, log: slog.New(slog.DiscardHandler)}
}

// deploy puts a file in place as a reproducible build would, with a fixed time.
func deploy(t *testing.T, s *site, name, content string) {
	t.Helper()
	staged := filepath.Join(s.Root, "staged")
	kit.Check(t, os.WriteFile(staged, []byte(content), 0o644))
	kit.Check(t, os.Chtimes(staged, time.Time{}, time.Unix(1, 0)))
	kit.Check(t, os.Rename(staged, filepath.Join(s.Root, name)))
}

// begin returns a reply that holds its file until its body is read, as that of a slow client does.
func begin(s *site, name string, headers ...string) *fasthttp.Response {
	var ctx fasthttp.RequestCtx
	ctx.Request.SetRequestURI("/" + name)
	for _, header := range headers {
		key, value, _ := strings.Cut(header, ": ")
		ctx.Request.Header.Set(key, value)
	}
	s.handle(&ctx)
	return &ctx.Response
}

func etag(reply *fasthttp.Response) string { return string(reply.Header.Peek("ETag")) }

// age stands for the passing of freshFor.
func age(s *site) { s.recent.current.Store(nil) }

func TestAReplacedFileIsServedWholeAsItWasOrAsItIs(t *testing.T) {
	for _, size := range sizes {
		s, was, is := newSite(t), strings.Repeat("a", size), strings.Repeat("b", size+7)
		deploy(t, s, "f", was)
		first := begin(s, "f")
		deploy(t, s, "f", is)
		second := begin(s, "f")
		kit.Equal(t, string(first.Body()), was)
		length, want := second.Header.ContentLength(), is
		if etag(second) == etag(first) {
			want = was
		}
		kit.Equal(t, length, len(want))
		kit.Equal(t, string(second.Body()), want)
	}
}

func TestAReleaseWithTheSameSizeAndTimeIsNotTakenForTheLast(t *testing.T) {
	for _, size := range sizes {
		s := newSite(t)
		deploy(t, s, "f", strings.Repeat("a", size))
		old := begin(s, "f")
		kit.Equal(t, begin(s, "f", "If-None-Match: "+etag(old)).StatusCode(), 304)
		deploy(t, s, "f", strings.Repeat("b", size))
		age(s)
		for _, condition := range []string{"If-None-Match: " + etag(old), "If-Modified-Since: Thu, 01 Jan 1970 00:00:01 GMT"} {
			kit.Equal(t, string(begin(s, "f", condition).Body()), strings.Repeat("b", size))
		}
		kit.Check(t, old.CloseBodyStream())
	}
}

func TestReplicasAgreeOnAnETagWhetherOrNotTheyHoldTheFile(t *testing.T) {
	roomy, full := newSite(t), newSite(t)
	deploy(t, roomy, "f", "content")
	deploy(t, full, "f", "content")
	fromDisk := full.resolve("/f", nil).variants[0]
	kit.Equal(t, fromDisk.content == nil, true)
	kit.Equal(t, etag(begin(roomy, "f")), fromDisk.etag)
}

func TestARemovedSiblingGivesWayToItsFile(t *testing.T) {
	s := newSite(t)
	deploy(t, s, "f", "plain")
	deploy(t, s, "f.gz", strings.Repeat("z", maxHeldFile+1))
	kit.Equal(t, len(begin(s, "f", "Accept-Encoding: gzip").Body()), maxHeldFile+1)
	kit.Check(t, os.Remove(filepath.Join(s.Root, "f.gz")))
	kit.Equal(t, string(begin(s, "f", "Accept-Encoding: gzip").Body()), "plain")
}

func TestAFileRewrittenInPlaceIsServedWholeAsItWasOrAsItIs(t *testing.T) {
	for _, size := range sizes {
		s, was, is := newSite(t), strings.Repeat("a", size), strings.Repeat("b", size+7)
		deploy(t, s, "f", was)
		first := begin(s, "f")
		kit.Equal(t, string(first.Body()), was)
		kit.Check(t, os.WriteFile(filepath.Join(s.Root, "f"), []byte(is), 0o644))
		second, want := begin(s, "f"), is
		if etag(second) == etag(first) {
			want = was
		}
		kit.Equal(t, string(second.Body()), want)
	}
}

func TestAFileThatIsKeptOpenClosesAfterItsLastReply(t *testing.T) {
	s, content := newSite(t), strings.Repeat("0123456789", minKeptOpen)
	deploy(t, s, "f", content)
	g := &generation{born: time.Now().Add(time.Hour)}
	s.recent.current.Store(g)
	whole, part := begin(s, "f"), begin(s, "f", "Range: bytes=3-5")
	kit.Equal(t, begin(s, "f", "If-None-Match: "+etag(whole)).StatusCode(), 304)
	kept := s.lookUp([]byte("/f")).variants[0].open
	kit.Equal(t, string(part.Body()), "345")
	kit.Eventually(t, "only the slow reply uses it", func() bool { return kept.users.Load() <= 1 })
	kit.Equal(t, string(whole.Body()), content)
	if _, err := kept.Stat(); !errors.Is(err, os.ErrClosed) {
		t.Errorf("it is still open: %v", err)
	}
	kit.Equal(t, string(begin(s, "f").Body()), content)
}

func TestWhatIsRememberedIsBounded(t *testing.T) {
	s, content := newSite(t), strings.Repeat("x", maxHeldFile)
	g := &generation{born: time.Now().Add(time.Hour)}
	s.recent.current.Store(g)
	deploy(t, s, "f", content)
	for i := range maxHeld/maxHeldFile + 20 {
		kit.Check(t, os.Symlink("f", filepath.Join(s.Root, fmt.Sprint(i))))
		kit.Equal(t, string(begin(s, fmt.Sprint(i)).Body()), content)
	}
	for i := range 1000 {
		kit.Equal(t, begin(s, fmt.Sprint("missing", i)).StatusCode(), 404)
	}
	held, open := 0, 0
	for _, found := range g.byPath.Range {
		r := found.(*resource)
		if held += entryCost; r.outcome == aFile {
			if held += len(r.variants[0].content); r.variants[0].open != nil {
				open++
			}
		}
	}
	kit.Equal(t, open, maxKeptOpen)
	if held > maxHeld || held < maxHeld/2 {
		t.Errorf("%d bytes are held, and the bound is %d", held, maxHeld)
	}

	for i := range 3 * maxDigests {
		s.digests.remember(identity{inode: uint64(i)}, "tag")
		if _, known := s.digests.recall(identity{}); !known {
			t.Fatal("a digest in use was forgotten")
		}
	}
	kit.Equal(t, len(s.digests.newer)+len(s.digests.older) <= 2*maxDigests, true)
}

func TestOnlyWhatIsNotThereIsA404(t *testing.T) {
	for errno, want := range map[syscall.Errno]outcome{syscall.EACCES: nothing, syscall.ELOOP: nothing, syscall.EMFILE: broken, syscall.EIO: broken} {
		kit.Equal(t, outcomeOf(&os.PathError{Err: errno}), want)
	}
}

func TestAHeldFileIsServedWithoutAllocating(t *testing.T) {
	s := newSite(t)
	deploy(t, s, "f.js", "plain")
	deploy(t, s, "f.js.gz", "gzipped")
	var ctx fasthttp.RequestCtx
	ctx.Request.SetRequestURI("/f.js")
	ctx.Request.Header.Set("Accept-Encoding", "br, gzip;q=0.9")
	kit.Equal(t, testing.AllocsPerRun(1000, func() { ctx.Response.Reset(); s.handle(&ctx) }), 0)
	kit.Equal(t, string(ctx.Response.Body()), "gzipped")
}
