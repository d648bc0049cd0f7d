package accesslog

import (
	"bytes"
	"encoding/json"
	"io"
	"log/slog"
	"strings"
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
		Middleware(slog.NewJSONHandler(&out, nil), h)(ctx)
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
	Middleware(slog.NewTextHandler(&out, nil), func(*fasthttp.RequestCtx) {})(request("\x1b[2J\" status=1" + strings.Repeat("x", 60_000)))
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
