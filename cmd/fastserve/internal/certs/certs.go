// Package certs keeps a TLS certificate in step with its files, so that a
// renewal needs no restart. It knows nothing of listeners or HTTP.
package certs

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"sync/atomic"
	"time"
)

const (
	// Files are polled and compared by content. Notifications and modification
	// times both miss renewals that swap a symbolic link, as certbot and
	// Kubernetes do.
	pollInterval = time.Second

	maxFileSize = 1 << 20
)

// Keeper holds the certificate that new connections get.
type Keeper struct {
	certFile, keyFile string
	current           atomic.Pointer[tls.Certificate]

	// Watch only.
	served   snapshot // what current was made from
	failed   snapshot // the last that could not be used
	failures int      // polls in a row that found failed
}

// snapshot is what the two files held at one moment.
type snapshot struct{ cert, key, readError string }

// Load reads a PEM certificate chain and its key. An error names the file at fault.
func Load(certFile, keyFile string) (*Keeper, error) {
	k := &Keeper{certFile: certFile, keyFile: keyFile}
	if err := k.install(k.read()); err != nil {
		return nil, err
	}
	return k, nil
}

// GetCertificate is for the field of that name in tls.Config.
func (k *Keeper) GetCertificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	return k.current.Load(), nil
}

// Expiry returns when the certificate in use stops being valid.
func (k *Keeper) Expiry() time.Time { return k.current.Load().Leaf.NotAfter }

// Watch picks up changed files until ctx ends. Files that cannot be used leave
// the old certificate in place, and are logged once.
func (k *Keeper) Watch(ctx context.Context, log *slog.Logger) {
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			k.poll(log)
		case <-ctx.Done():
			return
		}
	}
}

func (k *Keeper) poll(log *slog.Logger) {
	now := k.read()
	if now != k.failed {
		k.failures = 0
	}
	if now == k.served {
		return
	}
	err := k.install(now)
	if err == nil {
		log.Info("certificate renewed", "file", k.certFile, "expires", k.Expiry())
		return
	}
	// A renewal writes two files, and one poll may fall between them. Only a
	// fault that lasts is worth an alarm.
	k.failed = now
	if k.failures++; k.failures == 2 {
		log.Error("certificate not renewed; keeping the old one", "error", err, "expires", k.Expiry())
	}
}

func (k *Keeper) install(s snapshot) error {
	if s.readError != "" {
		return errors.New(s.readError)
	}
	cert, err := tls.X509KeyPair([]byte(s.cert), []byte(s.key))
	if err != nil {
		return fmt.Errorf("certificate %s with key %s: %w", k.certFile, k.keyFile, err)
	}
	k.served = s
	k.current.Store(&cert)
	return nil
}

func (k *Keeper) read() snapshot {
	cert, certErr := readPEM(k.certFile)
	key, keyErr := readPEM(k.keyFile)
	if err := cmp.Or(certErr, keyErr); err != nil {
		return snapshot{readError: err.Error()}
	}
	return snapshot{cert: cert, key: key}
}

func readPEM(name string) (string, error) {
	f, err := os.Open(name)
	if err != nil {
		return "", err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return "", err
	}
	// A byte-order mark would hide the first block, which is the leaf.
	text := strings.TrimPrefix(string(data), "\uFEFF")
	switch block, _ := pem.Decode([]byte(text)); {
	case len(data) > maxFileSize:
		return "", fmt.Errorf("%s is over 1 MiB, too large for a certificate or key", name)
	case block == nil:
		return "", fmt.Errorf("%s is not a whole PEM file", name)
	case strings.Count(text, "-----BEGIN ") != strings.Count(text, "-----END "):
		// crypto/tls would serve the chain without its cut-off end.
		return "", fmt.Errorf("%s ends in the middle of a PEM block", name)
	}
	return text, nil
}
