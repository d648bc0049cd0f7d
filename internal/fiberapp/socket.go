package fiberapp

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
)

// A Socket is the fields of v3's ListenConfig that say how to listen, under their names there.
type Socket struct {
	ListenerNetwork    string
	UnixSocketFileMode os.FileMode
	ListenerAddrFunc   func(net.Addr)

	TLSConfig                             *tls.Config // if set, the rest do not count
	CertFile, CertKeyFile, CertClientFile string
	TLSMinVersion                         uint16
	TLSConfigFunc                         func(*tls.Config)
	AutoCertManager                       interface {
		GetCertificate(*tls.ClientHelloInfo) (*tls.Certificate, error)
	}
}

// Network returns the network to listen on. Fiber's default is IPv4 alone.
func (s Socket) Network() string { return cmp.Or(s.ListenerNetwork, "tcp4") }

// Mode returns that of a Unix socket's file.
func (s Socket) Mode() os.FileMode { return cmp.Or(s.UnixSocketFileMode, 0o770) }

// TLS returns the configuration that Fiber would serve s with, or nil for cleartext.
func (a *App) TLS(s Socket) (*tls.Config, error) {
	config := &tls.Config{MinVersion: cmp.Or(s.TLSMinVersion, tls.VersionTLS12)}
	switch files := s.CertFile != "" || s.CertKeyFile != ""; {
	case s.TLSConfig != nil:
		return s.TLSConfig.Clone(), nil
	case files && s.AutoCertManager != nil:
		return nil, errors.New("engine: ListenConfig has both AutoCertManager and a certificate file; keep one")
	case config.MinVersion != tls.VersionTLS12 && config.MinVersion != tls.VersionTLS13:
		return nil, fmt.Errorf("engine: TLSMinVersion is %s; want TLS 1.2 or TLS 1.3", tls.VersionName(config.MinVersion))
	case files:
		cert, err := tls.LoadX509KeyPair(s.CertFile, s.CertKeyFile)
		if err != nil {
			return nil, fmt.Errorf("engine: loading the certificate %q and its key %q: %w", s.CertFile, s.CertKeyFile, err)
		}
		config.Certificates = []tls.Certificate{cert}
		a.recordHellos(config)
	case s.AutoCertManager != nil:
		config.GetCertificate, config.NextProtos = s.AutoCertManager.GetCertificate, []string{"http/1.1", "acme-tls/1"}
	default:
		return nil, nil
	}
	if s.CertClientFile != "" {
		if err := requireClientCerts(config, s.CertClientFile); err != nil {
			return nil, err
		}
	}
	if s.TLSConfigFunc != nil {
		s.TLSConfigFunc(config)
	}
	return config, nil
}

func requireClientCerts(config *tls.Config, authoritiesFile string) error {
	pem, err := os.ReadFile(authoritiesFile)
	if err != nil {
		return fmt.Errorf("engine: loading CertClientFile: %w", err)
	}
	config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, x509.NewCertPool()
	if !config.ClientCAs.AppendCertsFromPEM(pem) {
		return fmt.Errorf("engine: CertClientFile %q holds no PEM certificate", authoritiesFile)
	}
	return nil
}
