package proxy

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
)

// askHTTP2 sends a POST on a connection of its own.
func (f *front) askHTTP2(ctx context.Context, body io.Reader, prepare func(*http.Request)) *http.Response {
	f.t.Helper()
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	ctx, cancel := context.WithTimeout(ctx, patience)
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+f.addr+"//a/../%2F?x", body)
	must(f.t, err)
	if prepare != nil {
		prepare(req)
	}
	resp, err := transport.RoundTrip(req)
	f.t.Cleanup(func() { cancel(); transport.CloseIdleConnections() })
	must(f.t, err)
	return resp
}

func TestAnHTTP2RequestPassesWithCookiesAndTrailers(t *testing.T) {
	f := startProxy(t, startHandler(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		w.Header().Set("Trailer", "X-Sum")
		fmt.Fprintf(w, "%s %s %q %s", r.Proto, r.RequestURI, r.Header["Cookie"], body)
		w.Header().Set("X-Sum", r.Trailer.Get("X-Sum"))
	}))
	resp := f.askHTTP2(t.Context(), io.MultiReader(strings.NewReader("data")), func(r *http.Request) {
		r.Header.Set("Cookie", `a="1"; b=2`)
		r.Trailer = http.Header{"X-Sum": {"7"}}
	})
	body, err := io.ReadAll(resp.Body)
	if want := `HTTP/1.1 //a/../%2F?x ["a=\"1\"; b=2"] data`; err != nil || string(body) != want || resp.Trailer.Get("X-Sum") != "7" {
		t.Errorf("got %s (%v) with trailers %v", body, err, resp.Trailer)
	}
}

func TestHTTP2StreamsBothWaysUntilItIsReset(t *testing.T) {
	f := startProxy(t, startHandler(t, echo), neverBuffer)
	ctx, reset := context.WithCancel(t.Context())
	upload, w := io.Pipe()
	go func() { _, _ = io.WriteString(w, "one") }()
	body := f.askHTTP2(ctx, upload, nil).Body
	expectText(t, body, "one")
	_, _ = io.WriteString(w, "two")
	expectText(t, body, "two")
	reset()
	w.CloseWithError(context.Canceled)
	f.awaitMetric(1, "closed_total")
}

func TestAnEarlyAnswerReachesAnHTTP2ClientThatIsStillSending(t *testing.T) {
	b := startScript(t, func(p *peer) { p.head(); p.send(ok("early")); p.awaitClose() })
	upload, w := io.Pipe()
	defer w.Close()
	expectText(t, startProxy(t, b.url, neverBuffer).askHTTP2(t.Context(), upload, nil).Body, "early")
}

func TestATruncatedReplyResetsAnHTTP2Stream(t *testing.T) {
	b := startScript(t, func(p *peer) { p.head(); p.send(message("HTTP/1.1 200 OK", inChunks) + chunk("part")) })
	if body, err := io.ReadAll(startProxy(t, b.url).askHTTP2(t.Context(), nil, nil).Body); err == nil {
		t.Errorf("%q passed for the whole body", body)
	}
}
