package engine_test

import (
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
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

func keyPair(t *testing.T, name string) (tls.Certificate, *x509.CertPool) {
	t.Helper()
	pair, err := tls.X509KeyPair(testcert.New(name))
	kit.Check(t, err)
	pool := x509.NewCertPool()
	pool.AddCert(pair.Leaf)
	return pair, pool
}

func TestNamesClientCertificatesAndResumptionWorkWithEveryLimitOn(t *testing.T) {
	kit.Across(t, kit.Encrypted, func(t *testing.T, tr kit.Transport) {
		named, roots := keyPair(t, "named.test")
		identity, clients := keyPair(t, "a-client")
		s := tr.Start(t, &fasthttp.Server{
			Concurrency: 10, MaxConnsPerIP: 10,
			TLSConfig: &tls.Config{
				ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: clients,
				GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &named, nil },
			},
			Handler: func(ctx *fasthttp.RequestCtx) {
				state := ctx.TLSConnectionState()
				fmt.Fprintln(ctx, ctx.IsTLS(), string(ctx.URI().Scheme()), state.ServerName, state.PeerCertificates[0].Subject, state.DidResume)
			},
		}, engine.WithMaxConnections(10), engine.WithAdmission(kit.NewGate(t, admission.Config{MaxRequests: 10})))
		config := &tls.Config{
			RootCAs: roots, ServerName: "named.test", Certificates: []tls.Certificate{identity},
			ClientSessionCache: tls.NewLRUClientSessionCache(1),
		}
		for _, resumed := range []bool{false, true} {
			c := s.Dial()
			c.Over(tls.Client(c.TCP, config)).Send(kit.Get("/")).Want(200, fmt.Sprintln("true https named.test CN=a-client", resumed))
		}
	})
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
	kit.Across(t, kit.Encrypted, func(t *testing.T, tr kit.Transport) {
		c := tr.Handle(t, echo).Dial()
		cork := &corked{Conn: c.TCP}
		c.Over(tls.Client(cork, testcert.ClientConfig())).Send(kit.Get("/")).Want(200)
		cork.on = true
		const records = 50
		for i := range records {
			c.Send(kit.Get(fmt.Sprint("/", i)))
		}

		_, err := c.TCP.Write(cork.held[:len(cork.held)-1])
		kit.Check(t, err)
		for i := range records - 1 {
			c.Want(200, fmt.Sprint("/", i))
		}
		_, err = c.TCP.Write(cork.held[len(cork.held)-1:])
		kit.Check(t, err)
		c.Want(200, fmt.Sprint("/", records-1))
	})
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
	kit.Across(t, kit.Encrypted, func(t *testing.T, tr kit.Transport) {
		s := tr.Handle(t, echo, engine.WithIdleTimeout(50*time.Millisecond))
		for _, request := range []string{kit.Get("/"), kit.Get("/", kit.Closing), "bad\r\n"} {
			c := s.Dial()
			reply := c.Over(tls.Client(unclosed{c.TCP}, testcert.ClientConfig())).Send(request).ReplyHead("GET")
			_, _ = io.Copy(io.Discard, reply.Body)
			c.WantEnd()
		}
	})
}

func TestAStalledHandshakeHoldsAPlaceUntilItsTimeoutAndStallsNoOther(t *testing.T) {
	kit.Apart(t, kit.Encrypted, func(t *testing.T, tr kit.Transport) {
		s := tr.Handle(t, echo, engine.WithHandshakeTimeout(2*time.Second))
		for range 10 {
			_, err := s.Dial().TCP.Write([]byte("\x16\x03\x01"))
			kit.Check(t, err)
		}
		s.AwaitMetric(kit.OpenConns, 10)
		s.Dial().Send(kit.Get("/")).Want(200)
		s.AwaitMetric(kit.ClosedFor("tls_handshake"), 10)
	})
}

func TestPlainHTTPOnTheTLSPortGetsAReadable400(t *testing.T) {
	kit.Across(t, kit.Encrypted, func(t *testing.T, tr kit.Transport) {
		c := tr.Handle(t, echo).Dial()
		c.Over(c.TCP).Send(kit.Declare("/", 1<<20)+strings.Repeat("x", 1<<20)).
			WantLast(400, "This port expects HTTPS, and the client sent plain HTTP.\n")
	})
}

func TestAListenerThatBringsItsOwnTLSIsRecognised(t *testing.T) {
	pair, err := tls.X509KeyPair(testcert.Cert, testcert.Key)
	kit.Check(t, err)
	s := kit.NewServer(t, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
		fmt.Fprintf(ctx, "%v %T %s", ctx.IsTLS(), ctx.Conn(), ctx.Request.Header.Protocol())
	}}, engine.WithHTTP2())
	s.Endpoint = s.OpenWith(kit.PolledTLS, func(ln net.Listener) error {
		return s.Serve(tls.NewListener(ln, &tls.Config{Certificates: []tls.Certificate{pair}, NextProtos: []string{"h2"}}))
	})
	s.Dial().Send(kit.Get("/")).Want(200, "true *tls.Conn HTTP/1.1")
	c := h2client.New(s.Dial("h2").Conn, h2client.Config{})
	defer c.Close()
	reply, err := c.Get("/").Reply()
	kit.Check(t, err)
	if got := reply.String(); !strings.HasPrefix(got, "200 true ") || !strings.HasSuffix(got, " HTTP/2.0") {
		t.Errorf("over HTTP/2: %s", got)
	}
}

func TestAMissingOrMismatchedKeyIsNamed(t *testing.T) {
	dir := t.TempDir()
	cert, otherKey := filepath.Join(dir, "cert.pem"), filepath.Join(dir, "other.key")
	_, key := testcert.New("other")
	kit.Check(t, os.WriteFile(cert, testcert.Cert, 0o600))
	kit.Check(t, os.WriteFile(otherKey, key, 0o600))
	s, err := engine.New(&fasthttp.Server{Handler: echo})
	kit.Check(t, err)
	for _, keyFile := range []string{otherKey, filepath.Join(dir, "missing.key")} {
		if err := s.ListenAndServeTLS("127.0.0.1:0", cert, keyFile); err == nil || !strings.Contains(err.Error(), filepath.Base(keyFile)) {
			t.Errorf("%s: %v", keyFile, err)
		}
	}
	if err := s.ListenAndServeTLSEmbed("127.0.0.1:0", nil, nil); err == nil || !strings.Contains(err.Error(), "no certificate") {
		t.Errorf("with no certificate: %v", err)
	}
}
