package engine

import (
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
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
	config := s.host.Base.TLSConfig.Clone()
	if config == nil {
		config = new(tls.Config)
	}
	config.Certificates = slices.Concat(config.Certificates, certs)
	if len(config.Certificates) == 0 && config.GetCertificate == nil && config.GetConfigForClient == nil {
		return nil, errors.New("engine: no certificate: pass one, or set it in the fasthttp.Server's TLSConfig")
	}
	if s.fixed.http2 {
		offerHTTP2(config)
	}
	return config, nil
}

// offerHTTP2 adds both protocols to config, and to those that it chooses for clients.
func offerHTTP2(config *tls.Config) {
	if !slices.Contains(config.NextProtos, "h2") {
		config.NextProtos = slices.Concat([]string{"h2"}, config.NextProtos)
	}
	if !slices.Contains(config.NextProtos, "http/1.1") {
		config.NextProtos = slices.Concat(config.NextProtos, []string{"http/1.1"})
	}
	if forClient := config.GetConfigForClient; forClient != nil {
		config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			chosen, err := forClient(hello)
			if chosen = chosen.Clone(); chosen != nil {
				offerHTTP2(chosen)
			}
			return chosen, err
		}
	}
}
