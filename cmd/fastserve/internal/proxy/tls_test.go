package proxy

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fastserve/fastserve/internal/test/testcert"
)

// listenTLS returns another address of the proxy, which speaks TLS.
func (f *front) listenTLS() string {
	ln := listen(f.t)
	go func() { _ = f.server.ServeTLSEmbed(ln, testcert.Cert, testcert.Key) }()
	return ln.Addr().String()
}

func (f *front) dialTLS() client {
	c, err := tls.Dial("tcp", f.listenTLS(), testcert.ClientConfig())
	must(f.t, err)
	f.t.Cleanup(func() { c.Close() })
	return client{newPeer(c), f.t}
}

func TestATLSClientIsForwardedAsHTTPSAndGetsTrailers(t *testing.T) {
	f := startProxy(t, startHandler(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Trailer", "X-Sum")
		fmt.Fprint(w, r.Header["X-Forwarded-Proto"], r.Header["X-Forwarded-For"])
		_ = http.NewResponseController(w).Flush()
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("X-Sum", "7")
	}))
	addr := f.listenTLS()
	for _, major := range []int{1, 2} {
		transport := &http.Transport{TLSClientConfig: testcert.ClientConfig(), ForceAttemptHTTP2: major == 2}
		t.Cleanup(transport.CloseIdleConnections)
		req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "https://"+addr, nil)
		must(t, err)
		req.Header.Set("X-Forwarded-Proto", "http")
		resp, err := (&http.Client{Transport: transport, Timeout: patience}).Do(req)
		must(t, err)
		body, err := io.ReadAll(resp.Body)
		resp.Body.Close()
		if err != nil || resp.ProtoMajor != major || string(body) != "[https] [127.0.0.1]" || resp.Trailer.Get("X-Sum") != "7" {
			t.Errorf("HTTP/%d: got %s %q (%v) with trailers %v", major, resp.Proto, body, err, resp.Trailer)
		}
	}
}

func TestATLSClientCanUpgrade(t *testing.T) {
	b := startScript(t, func(p *peer) {
		p.head()
		p.send(switching)
		_, _ = io.Copy(p.Conn, p.r)
	})
	c := startProxy(t, b.url).dialTLS().ask(askUpgrade + "one")
	c.expect(101, "")
	expectText(t, c, "one")
	expectText(t, c.ask("two"), "two")
}

func TestATruncatedReplyDoesNotLookCompleteToAnHTTP10ClientOverTLS(t *testing.T) {
	b := startScript(t, func(p *peer) { p.head(); p.send(message("HTTP/1.1 200 OK", inChunks) + chunk("part")) })
	if got, err := io.ReadAll(startProxy(t, b.url).dialTLS().ask(message("GET / HTTP/1.0"))); err == nil {
		t.Errorf("%q passed for the whole reply", got)
	}
}

// corkedConn sends what is written to it at the next Read, in one piece.
type corkedConn struct {
	net.Conn
	held []byte
}

func (c *corkedConn) Write(p []byte) (int, error) {
	c.held = append(c.held, p...)
	return len(p), nil
}

func (c *corkedConn) Read(p []byte) (int, error) {
	_, _ = c.Conn.Write(c.held)
	c.held = nil
	return c.Conn.Read(p)
}

func TestAStrayTLSRecordThatCameWithAReplyIsNotTheNextReply(t *testing.T) {
	cert, err := tls.X509KeyPair(testcert.Cert, testcert.Key)
	must(t, err)
	b := startScript(t, func(raw *peer) {
		p := newPeer(tls.Server(&corkedConn{Conn: raw.Conn}, &tls.Config{Certificates: []tls.Certificate{cert}}))
		for p.head() != "" {
			p.send(ok("yours"))
			p.send(ok("stray"))
		}
	})
	ca := filepath.Join(t.TempDir(), "ca.pem")
	must(t, os.WriteFile(ca, testcert.Cert, 0o600))
	f := startProxy(t, strings.Replace(b.url, "http", "https", 1), func(c *Config) { c.CAFile = ca })
	for range 2 {
		f.dial().ask(get("/")).expect(200, "yours")
	}
}
