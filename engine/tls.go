package engine

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

const (
	handshakeRecord = 0x16 // the first byte of every TLS connection (RFC 8446, section 5.1)
	// keptRecords is the input buffer that a connection may keep while idle. It holds
	// an ordinary request, which then allocates nothing.
	keptRecords = 4 << 10

	plainHTTPMessage = "This port expects HTTPS, and the client sent plain HTTP.\n"
)

func (s *Server) tlsFromFiles(certFile, keyFile string) (*tls.Config, error) {
	if certFile == "" && keyFile == "" {
		return s.tlsConfig()
	}
	cert, err := tls.LoadX509KeyPair(certFile, keyFile)
	if err != nil {
		return nil, fmt.Errorf("engine: loading the certificate %q and its key %q: %w", certFile, keyFile, err)
	}
	return s.tlsConfig(cert)
}

func (s *Server) tlsFromPEM(certData, keyData []byte) (*tls.Config, error) {
	if len(certData) == 0 && len(keyData) == 0 {
		return s.tlsConfig()
	}
	cert, err := tls.X509KeyPair(certData, keyData)
	if err != nil {
		return nil, fmt.Errorf("engine: loading the embedded certificate and key: %w", err)
	}
	return s.tlsConfig(cert)
}

// tlsConfig returns a copy of the fasthttp.Server's TLSConfig with more certificates.
func (s *Server) tlsConfig(certs ...tls.Certificate) (*tls.Config, error) {
	config := s.base.TLSConfig.Clone()
	if config == nil {
		config = new(tls.Config)
	}
	config.Certificates = slices.Concat(config.Certificates, certs)
	if len(config.Certificates) == 0 && config.GetCertificate == nil && config.GetConfigForClient == nil {
		return nil, errors.New("engine: no certificate: pass one, or set it in the fasthttp.Server's TLSConfig")
	}
	if !s.http2 {
		return config, nil
	}
	offerHTTP2(config)
	if forClient := config.GetConfigForClient; forClient != nil {
		config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			chosen, err := forClient(hello)
			if chosen = chosen.Clone(); chosen != nil {
				offerHTTP2(chosen)
			}
			return chosen, err
		}
	}
	return config, nil
}

func offerHTTP2(config *tls.Config) {
	if !slices.Contains(config.NextProtos, "h2") {
		config.NextProtos = slices.Concat([]string{"h2"}, config.NextProtos)
	}
	if !slices.Contains(config.NextProtos, "http/1.1") {
		config.NextProtos = slices.Concat(config.NextProtos, []string{"http/1.1"})
	}
}

func (l *layers) addTLS(c *conn, config *tls.Config) {
	l.records = &recordConn{conn: c}
	l.tls = tls.Server(l.records, config)
	l.user = l.tls
}

func (c *conn) isTLS() bool {
	return c.layers != nil && (c.layers.tls != nil || c.layers.foreign.secure != nil)
}

// A recordConn carries TLS records. Its reads block, as the handshake, hijackers
// and net/http need, except while a session polls.
type recordConn struct {
	*conn
	poller    atomic.Pointer[session]
	owesFirst bool // the first byte was taken to recognise TLS, and is owed
}

// poll reads plaintext without blocking. crypto/tls keeps part of a record across
// a temporary error, and asks for more only when it has no whole one left. So
// after socket.ErrWouldBlock nothing is stranded, and the connection can be parked.
func (r *recordConn) poll(s *session, secure *tls.Conn, p []byte) (int, error) {
	r.poller.Store(s)
	defer r.poller.Store(nil)
	n, err := secure.Read(p)
	if n == 0 && s.stream == nil && s.stage == between {
		bridge.TrimTLS(secure, keptRecords)
	}
	return n, err
}

func (r *recordConn) Read(p []byte) (int, error) {
	if r.owesFirst && len(p) > 0 {
		r.owesFirst, p[0] = false, handshakeRecord
		return 1, nil
	}
	if s := r.poller.Load(); s != nil {
		return s.readSocket(p)
	}
	return r.conn.Read(p)
}

// handshake secures the connection, and returns running if HTTP/1 follows.
func (s *session) handshake() state {
	c, l := s.conn, s.conn.layers
	var err error
	if l.tls != nil {
		err = s.shakeHands()
	} else {
		err = l.foreign.handshaken()
	}
	switch {
	case socket.WouldBlock(err):
		return s.suspend(false)
	case errors.Is(err, errPlainHTTP):
		c.loop.stats.ProtocolError(fasthttp.StatusBadRequest)
		return s.sayAndHangUp(fasthttp.StatusBadRequest, plainHTTPMessage, stats.HandshakeError)
	case err == io.EOF: //nolint:errorlint // readers return it bare
		return s.drop(stats.Client)
	case err != nil:
		s.server.logError("TLS handshake failed", c, err)
		return s.hangUp(stats.HandshakeError, politely) // so that the alert arrives
	}
	l.secured, s.dismissal = true, stats.None
	s.now, s.drained, s.hungUp = clock.Now(), false, true
	s.started = s.now

	protocol := l.user.(handshaker).ConnectionState().NegotiatedProtocol
	if protocol == "h2" && s.server.http2 {
		return s.serveHTTP2()
	}
	if handler := bridge.NextProto(s.server.base, protocol); handler != nil {
		return s.serveProtocol(handler)
	}
	return running
}

var errPlainHTTP = errors.New("plain HTTP on a TLS port")

// shakeHands runs the handshake once its first byte has come. Until then the
// connection holds no goroutine, and can be evicted.
func (s *session) shakeHands() error {
	c, first := s.conn, s.in.Spare()[:1]
	_, err := s.readSocket(first)
	isTLS := first[0] == handshakeRecord
	if s.trim(); err != nil {
		return err
	} else if !isTLS {
		return errPlainHTTP
	}
	c.layers.records.owesFirst = true
	if limit := s.settings.handshakeTimeout; limit > 0 {
		_ = c.SetDeadline(clock.Time(s.now).Add(limit))
		defer c.clearDeadlines()
	}
	defer bridge.TrimTLS(c.layers.tls, 0)
	return c.layers.tls.Handshake()
}

// serveProtocol gives the connection to a handler from fasthttp.Server.NextProto.
func (s *session) serveProtocol(handler fasthttp.ServeHandler) state {
	c := s.conn
	h := s.handOver(func() {})
	defer func() {
		_ = h.Close()
		if hook := s.server.base.ConnState; hook != nil {
			c.contain(func() { hook(c.user(), fasthttp.StateClosed) })
		}
	}()
	if err := handler(c.user()); err != nil {
		s.server.logError("protocol handler failed", c, err)
	}
	return hosting
}
