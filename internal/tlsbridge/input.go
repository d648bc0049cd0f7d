// Package tlsbridge reaches private fields of crypto/tls, which it finds by name and
// type. Only memory and speed depend on them, so under a release of Go that has changed
// one it does nothing. It knows no socket.
package tlsbridge

import (
	"bytes"
	"crypto/tls"
	"sync"

	"github.com/fastserve/fastserve/internal/private"
)

// size holds two whole records.
const size = 36 << 10

var pool = sync.Pool{New: func() any { return new([size]byte) }}

var (
	missing   bool
	readLock  = find[sync.Mutex]("in.Mutex")
	records   = find[bytes.Buffer]("rawInput")
	handshake = find[bytes.Buffer]("hand")
	plaintext = find[bytes.Reader]("input") // decrypted in place, so it points into records
)

func find[T any](path string) private.Field[tls.Conn, T] {
	f, err := private.Find[tls.Conn, T](path)
	missing = missing || err != nil
	return f
}

// Lend gives the connection a buffer from the pool, unless it has one. crypto/tls would
// grow its own a little at a time, and hold it at its largest until the connection closed.
func Lend(c *tls.Conn) {
	if missing || !readLock.Of(c).TryLock() {
		return
	}
	if b := records.Of(c); b.Cap() < size && plaintext.Of(c).Len() == 0 {
		*b = *bytes.NewBuffer(append(pool.Get().(*[size]byte)[:0], b.Bytes()...))
	}
	readLock.Of(c).Unlock()
}

// Trim takes back the connection's buffers if they are empty, and reports whether they
// were. If it is about to wait, the part of a record is moved to memory of its own size.
func Trim(c *tls.Conn, waits bool) (empty bool) {
	if missing || !readLock.Of(c).TryLock() {
		return false
	}
	defer readLock.Of(c).Unlock()
	if b := handshake.Of(c); b.Len() == 0 && b.Cap() > 0 {
		*b = bytes.Buffer{}
	}
	b := records.Of(c)
	if empty = b.Len() == 0; plaintext.Of(c).Len() > 0 || !empty && !waits {
		return false
	}
	old := *b
	if *b, *plaintext.Of(c) = (bytes.Buffer{}), (bytes.Reader{}); !empty {
		b.Write(old.Bytes())
	}
	if old.Reset(); old.Cap() == size {
		pool.Put((*[size]byte)(old.Bytes()[:size]))
	}
	return empty
}

// Drained reports whether c is known to hold no input, so that only its socket can
// have something to read.
func Drained(c *tls.Conn) bool {
	if missing || !readLock.Of(c).TryLock() {
		return false
	}
	defer readLock.Of(c).Unlock()
	return records.Of(c).Len()+handshake.Of(c).Len()+plaintext.Of(c).Len() == 0
}
