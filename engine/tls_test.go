package engine_test

import (
	"bufio"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

func keyPair(t *testing.T, name string) (tls.Certificate, *x509.CertPool) {
	t.Helper()
	pair, err := tls.X509KeyPair(testcert.New(name))
	must(t, err)
	pool := x509.NewCertPool()
	pool.AddCert(pair.Leaf)
	return pair, pool
}

// over replaces the connection that a client speaks through.
func (c *client) over(nc net.Conn) *client {
	c.Conn, c.in = nc, bufio.NewReader(nc)
	return c
}

func TestNamesClientCertificatesAndResumptionWorkWithEveryLimitOn(t *testing.T) {
	on(t, func(t *testing.T, tr transport) {
		named, roots := keyPair(t, "named.test")
		identity, clients := keyPair(t, "a-client")
		s := tr.serveWith(t, &fasthttp.Server{
			Concurrency: 10, MaxConnsPerIP: 10,
			TLSConfig: &tls.Config{
				ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: clients,
				GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &named, nil },
			},
			Handler: func(ctx *fasthttp.RequestCtx) {
				state := ctx.TLSConnectionState()
				fmt.Fprintln(ctx, ctx.IsTLS(), string(ctx.URI().Scheme()), state.ServerName, state.PeerCertificates[0].Subject, state.DidResume)
			},
		}, engine.WithMaxConnections(10), engine.WithAdmission(newGate(t, admission.Config{MaxRequests: 10})))
		config := &tls.Config{
			RootCAs: roots, ServerName: "named.test", Certificates: []tls.Certificate{identity},
			ClientSessionCache: tls.NewLRUClientSessionCache(1),
		}
		for _, resumed := range []bool{false, true} {
			c := s.dial()
			c.over(tls.Client(c.tcp, config)).send(get("/")).expect(200, fmt.Sprintln("true https named.test CN=a-client", resumed))
		}
	}, polledTLS, wrappedTLS)
}

// corked gathers writes until it is told how to send them.
type corked struct {
	net.Conn
	on   bool
	held []byte
}

func (c *corked) Write(p []byte) (int, error) {
	if !c.on {
		return c.Conn.Write(p)
	}
	c.held = append(c.held, p...)
	return len(p), nil
}

func TestRecordsAreNotStrandedHoweverTheyArrive(t *testing.T) {
	on(t, func(t *testing.T, tr transport) {
		c := tr.serve(t, echo).dial()
		cork := &corked{Conn: c.tcp}
		c.over(tls.Client(cork, testcert.ClientConfig())).send(get("/")).expect(200)
		cork.on = true
		const records = 50
		for i := range records {
			c.send(get(fmt.Sprint("/", i)))
		}
		// All but the last byte in one write, so that crypto/tls holds many whole
		// records and a part of one.
		_, err := c.tcp.Write(cork.held[:len(cork.held)-1])
		must(t, err)
		for i := range records - 1 {
			c.expect(200, fmt.Sprint("/", i))
		}
		_, err = c.tcp.Write(cork.held[len(cork.held)-1:])
		must(t, err)
		c.expect(200, fmt.Sprint("/", records-1))
	}, polledTLS, wrappedTLS)
}

// unclosed turns the end of a TCP stream into an error, which only close_notify
// keeps a TLS reader from seeing.
type unclosed struct{ net.Conn }

func (c unclosed) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err != nil {
		err = fmt.Errorf("no close_notify before %w", err)
	}
	return n, err
}

func TestClosingSendsCloseNotify(t *testing.T) {
	on(t, func(t *testing.T, tr transport) {
		s := tr.serve(t, echo, engine.WithIdleTimeout(50*time.Millisecond))
		for _, request := range []string{get("/"), get("/", "Connection: close"), "bad\r\n"} {
			c := s.dial()
			reply := c.over(tls.Client(unclosed{c.tcp}, testcert.ClientConfig())).send(request).head("GET")
			_, _ = io.Copy(io.Discard, reply.Body)
			c.expectEOF()
		}
	}, polledTLS, wrappedTLS)
}

func TestAStalledHandshakeHoldsAPlaceUntilItsTimeoutAndStallsNoOther(t *testing.T) {
	on(t, func(t *testing.T, tr transport) {
		s := tr.serve(t, echo, engine.WithHandshakeTimeout(2*time.Second))
		for range 10 {
			_, err := s.dial().tcp.Write([]byte("\x16\x03\x01"))
			must(t, err)
		}
		s.awaitMetric("http_open_connections", 10)
		s.dial().send(get("/")).expect(200)
		s.awaitClosed("tls_handshake", 10)
	}, polledTLS, wrappedTLS)
}

func TestPlainHTTPOnTheTLSPortGetsAReadable400(t *testing.T) {
	on(t, func(t *testing.T, tr transport) {
		c := tr.serve(t, echo).dial()
		c.over(c.tcp).send(post("/", 1<<20)+strings.Repeat("x", 1<<20)).
			expectLast(400, "This port expects HTTPS, and the client sent plain HTTP.\n")
	}, polledTLS, wrappedTLS)
}

func TestAListenerThatBringsItsOwnTLSIsRecognised(t *testing.T) {
	pair, err := tls.X509KeyPair(testcert.Cert, testcert.Key)
	must(t, err)
	e, err := engine.New(&fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
		fmt.Fprintf(ctx, "%v %T %s", ctx.IsTLS(), ctx.Conn(), ctx.Request.Header.Protocol())
	}}, engine.WithHTTP2())
	must(t, err)
	ln := listen(t)
	go func() {
		_ = e.Serve(tls.NewListener(ln, &tls.Config{Certificates: []tls.Certificate{pair}, NextProtos: []string{"h2"}}))
	}()
	t.Cleanup(func() { must(t, e.Shutdown()) })
	s := &server{Server: e, t: t, transport: polledTLS, addr: ln.Addr().String()}
	s.dial().send(get("/")).expect(200, "true *tls.Conn HTTP/1.1")
	if got := s.http2().get("/").body; !strings.HasPrefix(got, "true ") || !strings.HasSuffix(got, " HTTP/2.0") {
		t.Errorf("over HTTP/2: %s", got)
	}
}

func TestAMissingOrMismatchedKeyIsNamed(t *testing.T) {
	dir := t.TempDir()
	cert, otherKey := filepath.Join(dir, "cert.pem"), filepath.Join(dir, "other.key")
	_, key := testcert.New("other")
	must(t, os.WriteFile(cert, testcert.Cert, 0o600))
	must(t, os.WriteFile(otherKey, key, 0o600))
	s, err := engine.New(&fasthttp.Server{Handler: echo})
	must(t, err)
	for _, keyFile := range []string{otherKey, filepath.Join(dir, "missing.key")} {
		if err := s.ListenAndServeTLS("127.0.0.1:0", cert, keyFile); err == nil || !strings.Contains(err.Error(), filepath.Base(keyFile)) {
			t.Errorf("%s: %v", keyFile, err)
		}
	}
	if err := s.ListenAndServeTLSEmbed("127.0.0.1:0", nil, nil); err == nil || !strings.Contains(err.Error(), "no certificate") {
		t.Errorf("with no certificate: %v", err)
	}
}
