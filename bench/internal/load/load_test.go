package load

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/fastserve/fastserve/bench/internal/stdroutes"
)

func start(t *testing.T, h http.HandlerFunc) Endpoint {
	s := httptest.NewServer(h)
	t.Cleanup(s.Close)
	return Endpoint{Addr: s.Listener.Addr().String()}
}

func TestCheckAcceptsOnlyTheWantedReply(t *testing.T) {
	good := start(t, stdroutes.Handler)
	for _, r := range []Request{Plaintext, Echo("abc"), Sleep(1)} {
		if err := good.Check(r, 16); err != nil {
			t.Error(err)
		}
	}
	for want, spoil := range map[string]func(http.ResponseWriter){
		"status 500":   func(w http.ResponseWriter) { w.WriteHeader(http.StatusInternalServerError) },
		"got 14 bytes": func(w http.ResponseWriter) { _, _ = io.WriteString(w, " ") },
		"Content-Type": func(w http.ResponseWriter) { w.Header().Set("Content-Type", "text/html") },
		"no Date":      func(w http.ResponseWriter) { w.Header()["Date"] = nil },
	} {
		err := start(t, func(w http.ResponseWriter, _ *http.Request) {
			spoil(w)
			_, _ = io.WriteString(w, Plaintext.WantBody)
		}).Check(Plaintext, 1)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestClientsTellEachKindOfFailureApart(t *testing.T) {
	var requests atomic.Int64
	done := make(chan struct{})
	at := start(t, func(w http.ResponseWriter, r *http.Request) {
		switch requests.Add(1) {
		case 2:
			w.WriteHeader(http.StatusBadGateway)
			return
		case 3, 4: // on the open connection, then on a new one
			panic(http.ErrAbortHandler)
		case 5: // an announced close loses nothing
			w.Header().Set("Connection", "close")
		case 6:
			close(done)
		}
		stdroutes.Handler(w, r)
	})
	stop := Clients{Endpoint: at, Count: 1, Request: Plaintext}.Start(t.Context())
	<-done
	if got := stop(); got.Wrong != 1 || got.FailedOpen != 1 || got.FailedNew != 1 || got.Refused != 0 || got.OK != requests.Load()-3 {
		t.Errorf("got %+v after %d requests", got, requests.Load())
	}
}

func TestPacedLoadChargesAStallToTheRequestsItHeldUp(t *testing.T) {
	const stall = 300 * time.Millisecond
	var requests atomic.Int64
	at := start(t, func(w http.ResponseWriter, r *http.Request) {
		if requests.Add(1) == 1 {
			time.Sleep(stall)
			w.Header().Set("Connection", "close")
		}
		stdroutes.Handler(w, r)
	})
	const duration = 100 * time.Millisecond
	r, err := Paced(t.Context(), Job{Endpoint: at, Request: Plaintext, Connections: 1, Rate: 100, Duration: duration})
	if err != nil || r.Requests != 10 || r.Errors+r.BadStatus != 0 || r.P50 < stall-duration {
		t.Errorf("got %+v, %v; want 10 replies and a p50 of at least %s", r, err, stall-duration)
	}
}

func TestToolOutputIsParsedOrRefused(t *testing.T) {
	got, err := parseWrk("Running 2s test\nresult 1000 3 2 2000000000 50000 900000")
	if want := (Result{1000, 3, 2, 2 * time.Second, 50 * time.Microsecond, 900 * time.Microsecond}); err != nil || got != want {
		t.Errorf("wrk: got %+v, %v", got, err)
	}
	if _, err := parseWrk("unable to connect"); err == nil {
		t.Error("wrk: output with no result was accepted")
	}
	const counts = "\nrequests: 100 total, 120 started, 100 done, 93 succeeded, 7 failed, 2 errored, 0 timeout"
	if got, err := parseH2load("Cipher: " + cipher + "\nApplication protocol: h2" + counts); err != nil || got != (Result{Requests: 100, BadStatus: 5, Errors: 2}) {
		t.Errorf("h2load: got %+v, %v", got, err)
	}
	if _, err := parseH2load("Cipher: " + cipher + "\nApplication protocol: http/1.1" + counts); err == nil {
		t.Error("h2load: a fallback to HTTP/1.1 was accepted")
	}
	if _, err := parseH2load("Cipher: ECDHE-ECDSA-AES128-GCM-SHA256\nApplication protocol: h2" + counts); err == nil {
		t.Error("h2load: a fallback to TLS 1.2 was accepted")
	}
}

func TestSumMetricAddsOnlyMatchingSeries(t *testing.T) {
	const text = "a{s=\"x\",c=\"2xx\"} 3\na{s=\"y\",c=\"2xx\"} 4\na{s=\"x\",c=\"5xx\"} 9\nab{c=\"2xx\"} 9\n"
	if got := SumMetric(text, "a", `c="2xx"`); got != 7 {
		t.Errorf("got %v, want 7", got)
	}
}
