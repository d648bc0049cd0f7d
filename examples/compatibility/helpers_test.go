package compatibility_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

// patience bounds every wait. It is reached only by a test that fails.
const patience = kit.Patience

// A mode is a server, a listener and a protocol.
type mode string

const (
	reference mode = "fasthttp" // its own server, which shows that a test expects the right thing
	polled    mode = "engine"
	wrapped   mode = "engine, wrapped listener"
	secure    mode = "engine, TLS"
	http2     mode = "engine, HTTP2"
	h2c       mode = "engine, h2c"
)

var (
	http1Modes = []mode{reference, polled, wrapped, secure}
	allModes   = []mode{reference, polled, wrapped, secure, http2, h2c}
)

// A site is a running server and a client for it.
type site struct {
	*testing.T
	mode   mode
	url    string
	client *http.Client
}

// inEach runs test in each mode, against a new server from build.
func inEach(t *testing.T, modes []mode, build func() *fasthttp.Server, test func(site)) {
	for _, m := range modes {
		t.Run(string(m), func(t *testing.T) { test(serve(t, m, build())) })
	}
}

// newSite returns a client, and leaves the URL to the caller.
func newSite(t *testing.T, m mode) site {
	transport := &http.Transport{TLSClientConfig: testcert.ClientConfig(), Protocols: new(http.Protocols)}
	transport.Protocols.SetHTTP1(m != http2 && m != h2c)
	transport.Protocols.SetHTTP2(m == http2)
	transport.Protocols.SetUnencryptedHTTP2(m == h2c)
	return site{T: t, mode: m, client: &http.Client{Transport: transport}}
}

func serve(t *testing.T, m mode, base *fasthttp.Server) site {
	s := newSite(t, m)
	ln, err := kit.Listen()
	s.must(err)
	s.url = "http://" + ln.Addr().String()
	run, stop := base.Serve, base.ShutdownWithContext
	var srv *engine.Server
	if m != reference {
		srv, err = engine.New(base, engine.WithHTTP2(), engine.WithH2C())
		s.must(err)
		run, stop = srv.Serve, srv.ShutdownWithContext
	}
	switch m {
	case wrapped:
		ln = kit.Hide(ln)
	case secure, http2:
		s.url = "https://" + ln.Addr().String()
		run = func(ln net.Listener) error { return srv.ServeTLSEmbed(ln, testcert.Cert, testcert.Key) }
	}
	served := make(chan error, 1)
	go func() { served <- run(ln) }()
	t.Cleanup(func() {
		s.client.CloseIdleConnections()
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		s.must(stop(ctx))
		s.must(<-served)
	})
	return s
}

func (s site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s site) equal(what string, got, want string) {
	s.Helper()
	if got != want {
		s.Errorf("%s: got %.200q, want %.200q", what, got, want)
	}
}

func (s site) context() context.Context {
	ctx, cancel := context.WithTimeout(s.Context(), patience)
	s.Cleanup(cancel)
	return ctx
}

// open sends a request, with fields in the form "Name: value".
func (s site) open(method, path, body string, fields ...string) *http.Response {
	s.Helper()
	req, err := http.NewRequestWithContext(s.context(), method, s.url+path, strings.NewReader(body))
	s.must(err)
	for _, field := range fields {
		name, value, _ := strings.Cut(field, ": ")
		req.Header.Add(name, value)
	}
	resp, err := s.client.Do(req)
	s.must(err)
	s.Cleanup(func() { _ = resp.Body.Close() })
	if want := s.mode == http2 || s.mode == h2c; resp.ProtoAtLeast(2, 0) != want {
		s.Fatalf("the reply came over %s", resp.Proto)
	}
	return resp
}

// expect sends a request and checks the reply's status and body, as in "200 hello".
func (s site) expect(want, method, path, body string, fields ...string) *http.Response {
	s.Helper()
	resp := s.open(method, path, body, fields...)
	got, err := io.ReadAll(resp.Body)
	s.must(err)
	s.equal(method+" "+path, fmt.Sprintf("%d %s", resp.StatusCode, got), want)
	return resp
}

// expectStream checks that a reply's first line arrives before its handler goes on.
func (s site) expectStream(path string, goOn chan<- struct{}) {
	s.Helper()
	body, first := s.open("GET", path, "").Body, make([]byte, len("first\n"))
	_, err := io.ReadFull(body, first)
	s.must(err)
	goOn <- struct{}{}
	rest, err := io.ReadAll(body)
	s.must(err)
	s.equal("stream", string(first)+string(rest), "first\nsecond\n")
}
