package app

import (
	"bufio"
	"bytes"
	"net"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/config"
)

func TestThePatternThatMatchesMostCloselyGivesThePriority(t *testing.T) {
	p := priorities{critical: []string{"/pay/*", "/api/login", "/api/"}, sheddable: []string{"/api/*", "/pay/history/*"}}
	for target, want := range map[string]admission.Priority{
		"/pay/card?x=1": admission.Critical, "/api/login": admission.Critical, "/api/": admission.Critical,
		"/api/login/x": admission.Sheddable, "/pay/history/1": admission.Sheddable, "//%61pi/search": admission.Sheddable,
		"/": admission.Normal, "/pay": admission.Normal, "/payroll": admission.Normal, "/search/../pay/card": admission.Normal,
	} {
		var ctx fasthttp.RequestCtx
		ctx.Request.SetRequestURI(target)
		ctx.Request.Header.SetHost("site")
		if got := p.of(&ctx); got != want {
			t.Errorf("%s: got %d, want %d", target, got, want)
		}
		if n := testing.AllocsPerRun(10, func() { p.of(&ctx) }); n > 0 {
			t.Errorf("%s: %v allocations", target, n)
		}
	}
}

func TestTheGateTellsClientsApartBehindATrustedProxyOnly(t *testing.T) {
	var s server
	var c config.Server
	if gate := s.gateConfig(&c); gate.Client != nil || gate.Priority != nil {
		t.Fatal("the gate has functions that no setting asked for")
	}
	c.Proxy.TrustedProxies = []string{"127.0.0.1"}
	if err := s.trust(&c); err != nil {
		t.Fatal(err)
	}
	key := func(peer, forwardedFor string) []byte {
		var ctx fasthttp.RequestCtx
		ctx.Init(&fasthttp.Request{}, &net.TCPAddr{IP: net.ParseIP(peer)}, nil)
		head := "GET / HTTP/1.1\r\nHost: site\r\nX-Forwarded-For: " + forwardedFor + "\r\n\r\n"
		if err := ctx.Request.Header.Read(bufio.NewReader(strings.NewReader(head))); err != nil {
			t.Fatal(err)
		}
		client := s.gateConfig(&c).Client
		if n := testing.AllocsPerRun(10, func() { client(&ctx) }); n > 0 {
			t.Errorf("%q: %v allocations", forwardedFor, n)
		}
		return client(&ctx)
	}
	for _, tc := range []struct {
		peer, one, other string
		same             bool
	}{
		{"127.0.0.1", "192.0.2.1", "192.0.2.2", false},
		{"127.0.0.1", "192.0.2.1", "192.0.2.9, 192.0.2.1", true},
		{"127.0.0.1", "2001:db8::1", "2001:db8::2", true},
		{"127.0.0.1", "2001:db8::1", "2001:db8:0:1::1", false},
		{"127.0.0.1", "192.0.2.1", "192.0.2.1:4711", true},
		{"127.0.0.1", "2001:db8::1", "[2001:db8::1]:4711", true},
		{"127.0.0.1", "127.0.0.1", "192.0.2.1, unknown", true},
		{"127.0.0.1", "192.0.2.1", "192.0.2.9\r\nX-Forwarded-For: 192.0.2.1, 127.0.0.1\r\nX-Forwarded-For: 127.0.0.1", true},
		{"127.0.0.1", "192.0.2.1", "192.0.2.1\r\nX_Forwarded_For: 192.0.2.9", true},
		{"127.0.0.2", "192.0.2.1", "192.0.2.2", true},
	} {
		if bytes.Equal(key(tc.peer, tc.one), key(tc.peer, tc.other)) != tc.same {
			t.Errorf("%+v does not hold", tc)
		}
	}
}
