package serve2

import (
	"crypto/tls"
	"net"
	"strings"

	"github.com/fastserve/fastserve/internal/http2"
	"github.com/fastserve/fastserve/internal/reactor"
)

// secured is how fasthttp recognises TLS.
type secured interface {
	Handshake() error
	ConnectionState() tls.ConnectionState
}

// A secureHandle is the handle of a stream over TLS.
type secureHandle struct{ *handle }

func (h secureHandle) Handshake() error { return nil }

func (h secureHandle) ConnectionState() tls.ConnectionState {
	return h.conn.conn.User().(secured).ConnectionState()
}

// NetConn returns the connection that the handshake ran on, which all its streams share.
func (h secureHandle) NetConn() net.Conn {
	if secure, ok := h.conn.conn.User().(interface{ NetConn() net.Conn }); ok {
		return secure.NetConn()
	}
	return h.handle
}

var errSecurity = &http2.Error{Code: http2.InadequateSecurity, Reason: "HTTP/2 needs TLS 1.3, or TLS 1.2 with ECDHE and an AEAD cipher"}

// checkTLS follows RFC 9113, section 9.2.
func checkTLS(c *reactor.Conn) *http2.Error {
	secure, ok := c.User().(secured)
	if !ok {
		return nil
	}
	state := secure.ConnectionState()
	suite := tls.CipherSuiteName(state.CipherSuite)
	if state.Version >= tls.VersionTLS13 || state.Version == tls.VersionTLS12 && strings.HasPrefix(suite, "TLS_ECDHE_") &&
		(strings.Contains(suite, "_GCM_") || strings.Contains(suite, "_POLY1305")) {
		return nil
	}
	return errSecurity
}
