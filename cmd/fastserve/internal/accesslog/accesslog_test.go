package accesslog

import (
	"bytes"
	"encoding/json"
	"io"
	"log/slog"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/valyala/fasthttp"
)

func request(agent string) *fasthttp.RequestCtx {
	ctx := &fasthttp.RequestCtx{}
	ctx.Request.SetRequestURI("/a?b=c")
	ctx.Request.Header.SetUserAgent(agent)
	return ctx
}

func logTo(out slog.Handler) *Log {
	return &Log{
		Out:     func() slog.Handler { return out },
		Client:  func(*fasthttp.RequestCtx) netip.Addr { return netip.Addr{} },
		Backend: func(*fasthttp.RequestCtx) string { return "" },
	}
}

type jsonLine struct {
	Method, Target string
	UserAgent      string `json:"user_agent"`
	Status         int
	Bytes          *int
	Duration       float64 `json:"duration_ms"`
}

func logJSON(t *testing.T, ctx *fasthttp.RequestCtx, h fasthttp.RequestHandler) (line jsonLine) {
	t.Helper()
	var out bytes.Buffer
	func() {
		defer func() { _ = recover() }()
		logTo(slog.NewJSONHandler(&out, nil)).Middleware(h)(ctx)
	}()
	if err := json.Unmarshal(out.Bytes(), &line); err != nil {
		t.Fatalf("%v in %q", err, &out)
	}
	return line
}

func TestALineDescribesTheRequestAsItArrived(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		got := logJSON(t, request(`x","status":1`), func(ctx *fasthttp.RequestCtx) {
			ctx.Request.SetRequestURI("/rewritten")
			time.Sleep(1500 * time.Microsecond)
			ctx.Error("gone", 410)
		})
		if want := (jsonLine{"GET", "/a?b=c", `x","status":1`, 410, got.Bytes, 1.5}); got != want || *got.Bytes != 4 {
			t.Errorf("got %+v, want %+v and 4 bytes", got, want)
		}
	})
}

func TestAStreamIsLeftUnread(t *testing.T) {
	body := strings.NewReader("stream")
	got := logJSON(t, request(""), func(ctx *fasthttp.RequestCtx) { ctx.SetBodyStream(body, -1) })
	if got.Bytes != nil || body.Len() != 6 {
		t.Errorf("logged %+v with %d bytes left", got, body.Len())
	}
}

func TestAPanicIsLoggedAsA500(t *testing.T) {
	if got := logJSON(t, request(""), func(*fasthttp.RequestCtx) { panic("bug") }); got.Status != 500 {
		t.Errorf("logged %+v", got)
	}
}

func TestAClientCannotForgeOrBloatATextLine(t *testing.T) {
	var out bytes.Buffer
	logTo(slog.NewTextHandler(&out, nil)).Middleware(func(*fasthttp.RequestCtx) {})(request("\x1b[2J\" status=1" + strings.Repeat("x", 60_000)))
	if line := out.String(); len(line) > 2*maxField || !strings.Contains(line, `user_agent="\x1b[2J\" status=1xx`) {
		t.Errorf("logged %d bytes: %.300s", len(line), line)
	}
}

func TestAStuckReaderCostsLinesAndNeverBlocks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, w := io.Pipe()
		var log bytes.Buffer
		q := NewQueue(w, slog.New(slog.NewTextHandler(&log, nil)))
		line := []byte(strings.Repeat("x", 1023) + "\n")
		_, _ = q.Write(line)
		synctest.Wait() // the first line is stuck in the pipe
		for range maxQueued/len(line) + 7 {
			_, _ = q.Write(line)
		}
		go func() {
			q.Close()
			w.Close()
		}()
		if n, _ := io.Copy(io.Discard, r); n != int64(maxQueued+len(line)) || !strings.Contains(log.String(), "lines=7") {
			t.Errorf("%d bytes written; log: %s", n, &log)
		}
	})
}

func TestLinesComeOutWholeAndInOrder(t *testing.T) {
	const writers, each = 8, 1000
	var out bytes.Buffer
	q := NewQueue(&out, slog.Default())
	var wg sync.WaitGroup
	for writer := range writers {
		wg.Go(func() {
			log := slog.New(slog.NewJSONHandler(q, nil)).With("writer", writer)
			for i := range each {
				log.Info(strconv.Itoa(i))
			}
		})
	}
	wg.Wait()
	close(q.closing)
	<-q.flushed
	var seen [writers]int
	for text := range bytes.Lines(out.Bytes()) {
		var line struct {
			Writer int
			Msg    string
		}
		if err := json.Unmarshal(text, &line); err != nil || line.Msg != strconv.Itoa(seen[line.Writer]) {
			t.Fatalf("after %v lines came %q", seen, text)
		}
		seen[line.Writer]++
	}
	if got := bytes.Count(out.Bytes(), []byte("\n")); got != writers*each {
		t.Errorf("%d lines of %d", got, writers*each)
	}
}
