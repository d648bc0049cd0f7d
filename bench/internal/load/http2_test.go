package load

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/fastserve/fastserve/bench/internal/stdroutes"
)

// serveProtocol serves the routes in cleartext, over one protocol only.
func serveProtocol(t *testing.T, http2 bool) Endpoint {
	s := httptest.NewUnstartedServer(http.HandlerFunc(stdroutes.Handler))
	s.Config.Protocols = new(http.Protocols)
	s.Config.Protocols.SetHTTP1(!http2)
	s.Config.Protocols.SetUnencryptedHTTP2(http2)
	s.Start()
	t.Cleanup(s.Close)
	return Endpoint{Addr: s.Listener.Addr().String(), HTTP2: true}
}

func TestAnHTTP2CheckWantsTheRightReplyOverHTTP2(t *testing.T) {
	e := serveProtocol(t, true)
	for _, r := range []Request{Plaintext, Item(7), Echo(strings.Repeat("x", 40_000))} {
		if err := e.Check(r, 1); err != nil {
			t.Error(err)
		}
	}
	if err := e.Check(Request{Path: "/json", WantType: Plaintext.WantType, WantBody: Plaintext.WantBody}, 1); err == nil {
		t.Error("a wrong body was accepted")
	}
	crowd := Crowd{Endpoint: e}
	defer crowd.Close()
	if err := crowd.Grow(t.Context(), 3); err != nil {
		t.Error(err)
	}
	if err := serveProtocol(t, false).Check(Plaintext, 1); err == nil {
		t.Error("an HTTP/1 server was accepted")
	}
}

func TestTheRelayDelaysBytesAndLosesNone(t *testing.T) {
	const roundTrip = 40 * time.Millisecond
	relay, err := StartRelay(serveProtocol(t, false).Addr, roundTrip)
	if err != nil {
		t.Fatal(err)
	}
	conn, err := Endpoint{Addr: relay.Addr}.Dial()
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	for _, r := range []Request{Plaintext, Echo(strings.Repeat("0123456", 300_000))} {
		began := time.Now()
		if _, err := conn.Do(r); err != nil {
			t.Fatal(err)
		}
		if took := time.Since(began); took < roundTrip {
			t.Errorf("%s took only %v", r.Path, took)
		}
	}
	relay.Close()
	if _, err := io.ReadAll(conn); err != nil {
		t.Errorf("the connection outlived the relay: %v", err)
	}
}
