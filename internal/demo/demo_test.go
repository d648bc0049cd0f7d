package demo

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/valyala/fasthttp"
)

func serve(t *testing.T) (url string) {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	srv := &fasthttp.Server{Handler: Handler}
	go func() { _ = srv.Serve(ln) }()
	t.Cleanup(func() { _ = srv.Shutdown() })
	return "http://" + ln.Addr().String()
}

func TestRoutesAnswerAsListed(t *testing.T) {
	url := serve(t)
	for _, tc := range []struct {
		path        string
		status      int
		contentType string
		body        string
	}{
		{"/plaintext", 200, plainText, "Hello, World!"},
		{"/json", 200, "application/json", `{"message":"Hello, World!"}`},
		{"/echo", 200, "application/octet-stream", "<b>sent</b>"},
		{"/sleep?ms=1", 200, plainText, "slept 1 ms\n"},
		{"/sleep", 200, plainText, "slept 10 ms\n"},
		{"/cpu?ms=0", 200, plainText, "worked about 0 ms: 0000000000000001\n"},
		{"/sleep?ms=30001", 400, plainText, "ms must be a whole number from 0 to 30000\n"},
		{"/cpu?ms=1001", 400, plainText, "ms must be a whole number from 0 to 1000\n"},
		{"/cpu?ms=-1", 400, plainText, "ms must be a whole number from 0 to 1000\n"},
		{"/", 200, "text/html; charset=utf-8", string(indexPage)},
		{"/missing", 404, plainText, "Not found. The page at / lists the routes.\n"},
	} {
		resp, err := http.Post(url+tc.path, "text/html", strings.NewReader("<b>sent</b>"))
		if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(resp.Body)
		resp.Body.Close()
		if got := resp.Header.Get("Content-Type"); resp.StatusCode != tc.status || got != tc.contentType || string(body) != tc.body {
			t.Errorf("%s: got %d %s %q, want %d %s %q", tc.path, resp.StatusCode, got, body, tc.status, tc.contentType, tc.body)
		}
	}
}

func TestPlaintextAllocatesNothing(t *testing.T) {
	var ctx fasthttp.RequestCtx
	ctx.Request.SetRequestURI("/plaintext")
	if n := testing.AllocsPerRun(100, func() { Handler(&ctx) }); n != 0 {
		t.Errorf("%v allocations per request", n)
	}
}

func TestStreamSendsItsFirstEventAtOnce(t *testing.T) {
	resp, err := http.Get(serve(t) + "/stream")
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	line, err := bufio.NewReader(resp.Body).ReadString('\n')
	if got := resp.Header.Get("Content-Type"); got != "text/event-stream" || line != "id: 1\n" {
		t.Errorf("got %s %q, error %v", got, line, err)
	}
}

// departingClient takes a number of writes and fails the rest.
type departingClient struct{ accepts, writes int }

func (c *departingClient) Write(p []byte) (int, error) {
	if c.writes++; c.writes > c.accepts {
		return 0, errors.New("client left")
	}
	return len(p), nil
}

func TestStreamEndsAtTheFirstFailedFlush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client := &departingClient{accepts: 3}
		writeEvents(bufio.NewWriter(client), nil)
		if client.writes != 4 {
			t.Errorf("%d writes, want 4", client.writes)
		}
	})
}

func TestStreamEndsWhenTheRequestIsDone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		done := make(chan struct{})
		close(done)
		client := &departingClient{accepts: 100}
		writeEvents(bufio.NewWriter(client), done)
		if client.writes != 1 {
			t.Errorf("%d writes, want 1", client.writes)
		}
	})
}

// BenchmarkOneMilliOfWork shows how near roundsPerMilli is to a millisecond here.
func BenchmarkOneMilliOfWork(b *testing.B) {
	for b.Loop() {
		spin(roundsPerMilli)
	}
}
