package h2client_test

import (
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/internal/test/h2client"
)

func TestItExchangesLargeMessagesWithNetHTTP(t *testing.T) {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		w.Header().Set("Long", r.Header.Get("Long"))
		_, _ = w.Write(body)
		w.Header().Set(http.TrailerPrefix+"Sum", r.Trailer.Get("Sum"))
	}))
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	defer server.Close()
	nc, err := net.Dial("tcp", server.Listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	c := h2client.New(nc, h2client.Config{})
	defer c.Close()

	long, body := strings.Repeat("~", 40_000), strings.Repeat("x", 2<<20)
	s := c.Post("/", "long", long, "trailer", "sum")
	if err := errors.Join(s.Send([]byte(body), false), c.Ping()); err != nil {
		t.Fatal(err)
	}
	s.Headers(h2client.Fields{"sum", "7"}, true)
	reply, err := s.Reply()
	if err != nil || reply.String() != "200 "+body || reply.Head.Get("long") != long || reply.Trailer.Get("sum") != "7" {
		t.Errorf("got %.50s with trailer %q, %v", reply, reply.Trailer, err)
	}
}

func TestItNoticesAnOverdrawnWindow(t *testing.T) {
	near, far := net.Pipe()
	c := h2client.New(near, h2client.Config{Settings: h2client.Window(4)})
	defer c.Close()
	s := c.Get("/")
	server := http2.NewFramer(far, nil)
	if err := errors.Join(server.WriteSettings(), server.WriteSettingsAck(),
		server.WriteHeaders(http2.HeadersFrameParam{StreamID: s.ID, BlockFragment: []byte{0x88}, EndHeaders: true}),
		server.WriteData(s.ID, true, []byte("12345"))); err != nil {
		t.Fatal(err)
	}
	if reply, err := s.Reply(); !errors.Is(err, h2client.ErrViolation) {
		t.Errorf("got %s, %v", reply, err)
	}
}
