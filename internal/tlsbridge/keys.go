package tlsbridge

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/fips140"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/tls"
	"reflect"
	"sync"
	"time"
	"unsafe"

	"github.com/fastserve/fastserve/internal/private"
)

// AES-GCM expands a key into 900 bytes of tables, and the two of a connection are over
// half of what it holds. So they are dropped from time to time, and the next record
// expands its key again, in under a microsecond. Nonces stay with crypto/tls throughout.

// Tables are kept for as long as the connection has lived, within these bounds. Most
// connections fall silent soon after they open, and a busy one seldom pays.
const shortestKeep, longestKeep = 100 * time.Millisecond, 10 * time.Second

// These describe TLS_AES_128_GCM_SHA256, which Go prefers where the CPU has AES
// instructions (RFC 5116, section 5.1; RFC 8446, section 7.1).
const (
	keySize, nonceSize, tagSize = 16, 12, 16

	keyLabel = "\x00\x10" + "\x09tls13 key" + "\x00" // the key's size, the label, and no context
)

// A direction is the fields by which a connection reads, or those by which it writes.
type direction struct {
	lock   private.Field[tls.Conn, sync.Mutex]
	cipher private.Field[tls.Conn, any]
	secret private.Field[tls.Conn, []byte]
}

var directions = [...]direction{
	{readLock, find[any]("in.cipher"), find[[]byte]("in.trafficSecret")},
	{find[sync.Mutex]("out.Mutex"), find[any]("out.cipher"), find[[]byte]("out.trafficSecret")},
}

// Keys frees the tables of a TLS 1.3 connection with AES-128 while it is not using them. It
// leaves any other connection alone, and all in FIPS mode. It is safe for concurrent use.
type Keys struct {
	mu     sync.Mutex
	conn   *tls.Conn   // under mu; nil unless it has been started and not stopped
	opened time.Time   // under mu
	timer  *time.Timer // under mu; nil while there are no tables to drop
}

// Start is called once c's handshake is over.
func (k *Keys) Start(c *tls.Conn) {
	if missing || fips140.Enabled() {
		return
	}
	k.mu.Lock()
	k.conn, k.opened = c, time.Now()
	k.mu.Unlock()
	k.expanded()
}

// Stop is called when the connection has closed, so that no timer keeps it alive.
func (k *Keys) Stop() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.conn = nil; k.timer != nil {
		k.timer.Stop()
	}
}

func (k *Keys) expanded() {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.conn != nil && k.timer == nil {
		k.timer = time.AfterFunc(min(max(time.Since(k.opened), shortestKeep), longestKeep), k.drop)
	}
}

// drop passes over a direction that is in use, as that of a blocked read is.
func (k *Keys) drop() {
	k.mu.Lock()
	c := k.conn
	k.timer = nil
	k.mu.Unlock()
	for _, d := range directions {
		if c == nil || !d.lock.Of(c).TryLock() {
			continue
		}
		if slot := innerCipher(*d.cipher.Of(c)); slot != nil {
			if lazy, ok := (*slot).(*lazyGCM); ok {
				lazy.tables = nil
			} else if lazy := k.equivalent(*slot, *d.secret.Of(c)); lazy != nil {
				*slot = lazy
			}
		}
		d.lock.Of(c).Unlock()
	}
}

// innerCipher returns where crypto/tls keeps the cipher to which it passes finished nonces, or nil.
func innerCipher(outer any) *cipher.AEAD {
	v := reflect.ValueOf(outer)
	if v.Kind() != reflect.Pointer {
		return nil
	}
	t, offset, err := private.Locate(v.Type().Elem(), "aead")
	if err != nil || t != reflect.TypeFor[cipher.AEAD]() {
		return nil
	}
	return (*cipher.AEAD)(unsafe.Add(v.UnsafePointer(), offset))
}

// equivalent derives the key of a traffic secret (RFC 8446, section 7.3). It returns nil
// unless the current cipher is Go's own AES-GCM, and proves to have that very key.
func (k *Keys) equivalent(current cipher.AEAD, secret []byte) *lazyGCM {
	t := reflect.TypeOf(current)
	if len(secret) == 0 || t.Kind() != reflect.Pointer || t.Elem().PkgPath() != "crypto/internal/fips140/aes/gcm" {
		return nil
	}
	key, err := hkdf.Expand(sha256.New, secret, keyLabel, keySize)
	if err != nil {
		return nil
	}
	lazy := &lazyGCM{keys: k, key: [keySize]byte(key)}
	nonce := make([]byte, nonceSize) // what is sealed with it goes nowhere
	if _, err := current.Open(nil, nonce, lazy.expand().Seal(nil, nonce, nil, nil), nil); err != nil {
		return nil
	}
	return lazy
}

// A lazyGCM is AES-GCM that makes its tables when it needs them. The lock of its
// direction guards it.
type lazyGCM struct {
	keys   *Keys
	tables cipher.AEAD // or nil
	key    [keySize]byte
}

func (*lazyGCM) NonceSize() int { return nonceSize }
func (*lazyGCM) Overhead() int  { return tagSize }

func (g *lazyGCM) Seal(dst, nonce, plaintext, additional []byte) []byte {
	return g.ready().Seal(dst, nonce, plaintext, additional)
}

func (g *lazyGCM) Open(dst, nonce, ciphertext, additional []byte) ([]byte, error) {
	return g.ready().Open(dst, nonce, ciphertext, additional)
}

func (g *lazyGCM) ready() cipher.AEAD {
	if g.tables == nil {
		g.tables = g.expand()
		g.keys.expanded()
	}
	return g.tables
}

// expand cannot fail, for the key has a valid size and FIPS mode is off.
func (g *lazyGCM) expand() cipher.AEAD {
	block, _ := aes.NewCipher(g.key[:])
	tables, _ := cipher.NewGCM(block)
	return tables
}
