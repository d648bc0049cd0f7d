// Package testcert makes self-signed certificates for tests.
package testcert

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"testing"
	"time"
)

// Cert and Key are a certificate for localhost and its key, in PEM.
var Cert, Key = New("localhost") //nolint:revive // one call makes both

// ClientConfig returns the configuration of a client that trusts Cert alone.
func ClientConfig() *tls.Config {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(Cert)
	return &tls.Config{RootCAs: roots, ServerName: "localhost"}
}

// New returns a certificate and its key, in PEM. It is good for servers and
// clients, under the name given and the loopback addresses.
func New(name string) (cert, key []byte) {
	private := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: name},
		DNSNames:    []string{name},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
		NotBefore:   time.Now().Add(-time.Hour),
		NotAfter:    time.Now().Add(24 * time.Hour),
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	der := must(x509.CreateCertificate(rand.Reader, template, template, &private.PublicKey, private))
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))})
}

// Write saves a new certificate and its key, and returns the certificate.
func Write(tb testing.TB, certFile, keyFile, name string) *x509.Certificate {
	tb.Helper()
	cert, key := New(name)
	if err := errors.Join(os.WriteFile(certFile, cert, 0o600), os.WriteFile(keyFile, key, 0o600)); err != nil {
		tb.Fatal(err)
	}
	return must(tls.X509KeyPair(cert, key)).Leaf
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
