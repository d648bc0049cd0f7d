// Package tlsbridge reaches private fields of crypto/tls, which it finds by name and
// type. Only memory and speed depend on them, so under a release of Go that has changed
// one it does nothing. It knows no socket.
package tlsbridge

import (
	"bytes"
	"crypto/tls"
	"reflect"
	"sync"
	"unsafe"
)

// size holds two whole records.
const size = 36 << 10

var pool = sync.Pool{New: func() any { return new([size]byte) }}

// A field is the offset of a T within a tls.Conn.
type field[T any] uintptr

func (f field[T]) of(c *tls.Conn) *T { return (*T)(unsafe.Add(unsafe.Pointer(c), f)) }

var (
	missing   bool
	readLock  = find[sync.Mutex]("in", "Mutex")
	records   = find[bytes.Buffer]("rawInput")
	handshake = find[bytes.Buffer]("hand")
	plaintext = find[bytes.Reader]("input") // decrypted in place, so it points into records
)

func find[T any](path ...string) (offset field[T]) {
	t := reflect.TypeFor[tls.Conn]()
	for _, name := range path {
		var f reflect.StructField
		if t.Kind() == reflect.Struct {
			f, _ = t.FieldByName(name)
		}
		if len(f.Index) != 1 {
			missing = true
			return 0
		}
		t, offset = f.Type, offset+field[T](f.Offset)
	}
	missing = missing || t != reflect.TypeFor[T]()
	return offset
}

// Lend gives the connection a buffer from the pool, unless it has one. crypto/tls would
// grow its own a little at a time, and hold it at its largest until the connection closed.
func Lend(c *tls.Conn) {
	if missing || !readLock.of(c).TryLock() {
		return
	}
	if b := records.of(c); b.Cap() < size && plaintext.of(c).Len() == 0 {
		*b = *bytes.NewBuffer(append(pool.Get().(*[size]byte)[:0], b.Bytes()...))
	}
	readLock.of(c).Unlock()
}

// Trim takes back the connection's buffers if they are empty, and reports whether they
// were. If it is about to wait, the part of a record is moved to memory of its own size.
func Trim(c *tls.Conn, waits bool) (empty bool) {
	if missing || !readLock.of(c).TryLock() {
		return false
	}
	defer readLock.of(c).Unlock()
	if b := handshake.of(c); b.Len() == 0 && b.Cap() > 0 {
		*b = bytes.Buffer{}
	}
	b := records.of(c)
	if empty = b.Len() == 0; plaintext.of(c).Len() > 0 || !empty && !waits {
		return false
	}
	old := *b
	if *b, *plaintext.of(c) = (bytes.Buffer{}), (bytes.Reader{}); !empty {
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
	if missing || !readLock.of(c).TryLock() {
		return false
	}
	defer readLock.of(c).Unlock()
	return records.of(c).Len()+handshake.of(c).Len()+plaintext.of(c).Len() == 0
}
