//go:build linux

package faults

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/tls"
	"encoding/binary"
	"encoding/hex"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// An updater is a TLS 1.3 client that makes its own records, since crypto/tls has no
// call that sends a KeyUpdate (RFC 8446, sections 4.6.3, 5.2 and 7).
type updater struct {
	*tls.Conn // for reading
	secret    []byte
	sequence  uint64
}

// The types of record.
const handshakeRecord, dataRecord = 22, 23

func dialUpdater(s *server) (*kit.Client, *updater) {
	s.T.Helper()
	var keyLog strings.Builder
	c, config := s.Plain().Dial(), kit.Trust()
	config.KeyLogWriter = &keyLog
	u := &updater{Conn: tls.Client(c.Conn, config)}
	if kit.Check(s.T, u.Handshake()); u.ConnectionState().CipherSuite != tls.TLS_AES_128_GCM_SHA256 {
		s.T.Skip("this CPU has no AES instructions")
	}
	u.secret, _ = hex.DecodeString(regexp.MustCompile(`CLIENT_TRAFFIC_SECRET_0 \w+ (\w+)`).FindStringSubmatch(keyLog.String())[1])
	return c.Over(u), u
}

func (u *updater) derive(label string, size int) []byte {
	label = "tls13 " + label
	key, _ := hkdf.Expand(sha256.New, u.secret, string([]byte{0, byte(size), byte(len(label))})+label+"\x00", size)
	return key
}

func (u *updater) record(kind byte, content string) []byte {
	block, _ := aes.NewCipher(u.derive("key", 16))
	aead, _ := cipher.NewGCM(block)
	nonce := u.derive("iv", aead.NonceSize())
	binary.BigEndian.PutUint64(nonce[4:], binary.BigEndian.Uint64(nonce[4:])^u.sequence)
	u.sequence++
	header := binary.BigEndian.AppendUint16([]byte{dataRecord, 3, 3}, uint16(len(content)+1+aead.Overhead()))
	return append(header, aead.Seal(nil, nonce, append([]byte(content), kind), header)...)
}

func (u *updater) Write(p []byte) (int, error) {
	return len(p), u.send(u.record(dataRecord, string(p)))
}

// updates returns records that change the client's key n times, and ask the server to change its own.
func (u *updater) updates(n int) (records []byte) {
	for range n {
		records = append(records, u.record(handshakeRecord, "\x18\x00\x00\x01\x01")...)
		u.secret, u.sequence = u.derive("traffic upd", sha256.Size), 0
	}
	return records
}

func (u *updater) send(records []byte) error {
	_, err := u.NetConn().Write(records)
	return err
}

func TestKeyUpdatesOnAnIdleConnectionDrawNoReply(t *testing.T) {
	kit.Across(t, kit.Encrypted, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{})
		c, u := dialUpdater(s)
		c.Send(kit.Get("/say?before")).WantBody("before")
		kit.Check(t, s.Reconfigure(engine.WithHeadTimeout(50*time.Millisecond)))
		for range 8 { // which also gives the server time to drop the tables of its keys
			kit.Check(t, u.send(u.updates(1)))
			c.WantSilence(60 * time.Millisecond)
		}
		s.AwaitMetric(kit.IdleConns, 1)
		kit.Check(t, s.Reconfigure(engine.WithHeadTimeout(0)))
		c.Send(kit.Get("/say?after")).WantBody("after")
	})
}

// A turn, and a blocked read of a body, look at no clock while crypto/tls works through
// records that hold no data. So they depend on its limit to the number of those.
func TestAFloodOfKeyUpdatesEndsTheConnection(t *testing.T) {
	kit.Across(t, kit.Encrypted, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{StreamRequestBody: true})
		for _, first := range []string{kit.Get("/say"), "GET /", kit.DeclareChunks("/count")} {
			c, u := dialUpdater(s)
			c.Send(first)
			kit.Check(t, u.send(u.updates(100)))
			c.Rest()
			c.Reset()
		}
		probe(s.Endpoint)
	})
}
