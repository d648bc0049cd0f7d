package bridge

import (
	"bytes"
	"crypto/tls"
	"errors"
	"sync"
)

// Only memory depends on these, so a release of Go that changes one is no error.
var tlsReadLock, tlsRecords, tlsHandshake, tlsPlaintext, tlsMissing = findTLS()

func findTLS() (lock field[tls.Conn, sync.Mutex], records, handshake field[tls.Conn, bytes.Buffer], plaintext field[tls.Conn, bytes.Reader], err error) {
	var errs [4]error
	lock, errs[0] = lookUp[tls.Conn, sync.Mutex]("in.Mutex")
	records, errs[1] = lookUp[tls.Conn, bytes.Buffer]("rawInput")
	handshake, errs[2] = lookUp[tls.Conn, bytes.Buffer]("hand")
	plaintext, errs[3] = lookUp[tls.Conn, bytes.Reader]("input")
	return lock, records, handshake, plaintext, errors.Join(errs[:]...)
}

// TrimTLS frees those of a connection's input buffers that are empty and larger
// than keep. crypto/tls would hold them at their largest size for as long as the
// connection is open, which is most of what an idle one costs.
func TrimTLS(c *tls.Conn, keep int) {
	if tlsMissing != nil || !tlsReadLock.of(c).TryLock() {
		return
	}
	defer tlsReadLock.of(c).Unlock()
	if b := tlsHandshake.of(c); b.Len() == 0 && b.Cap() > keep {
		*b = bytes.Buffer{}
	}
	// The plaintext is decrypted in place, so it points into the records.
	if b := tlsRecords.of(c); b.Len() == 0 && b.Cap() > keep && tlsPlaintext.of(c).Len() == 0 {
		*b, *tlsPlaintext.of(c) = bytes.Buffer{}, bytes.Reader{}
	}
}
