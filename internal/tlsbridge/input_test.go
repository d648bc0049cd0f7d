package tlsbridge

import (
	"crypto/tls"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

// halting gives a part of a record at a time, with a temporary error between, once
// its count is above 0.
type halting struct {
	net.Conn
	count *int
}

func (h halting) Read(p []byte) (int, error) {
	if *h.count > 0 {
		if *h.count++; *h.count%2 == 0 {
			return 0, socket.ErrWouldBlock
		}
	}
	return h.Conn.Read(p[:min(len(p), 1000)])
}

func TestLendingAndTrimmingLoseNoInputAndKeepNoBuffer(t *testing.T) {
	pair, err := tls.X509KeyPair(testcert.Cert, testcert.Key)
	if err != nil || missing {
		t.Fatal(err, missing)
	}
	var halts int
	near, far := net.Pipe()
	defer near.Close()
	server := tls.Server(halting{near, &halts}, &tls.Config{Certificates: []tls.Certificate{pair}, SessionTicketsDisabled: true})
	sent := strings.Repeat("0123456789", 10_000)
	go func() { _, _ = io.WriteString(tls.Client(far, testcert.ClientConfig()), sent) }()

	var got []byte
	if err := server.Handshake(); err != nil {
		t.Fatal(err)
	}
	halts = 1
	for p := make([]byte, 700); len(got) < len(sent); {
		Lend(server)
		n, err := server.Read(p)
		if err != nil && !socket.WouldBlock(err) {
			t.Fatal(err)
		}
		got = append(got, p[:n]...)
		if Trim(server, n == 0); n == 0 && records.Of(server).Cap() == size {
			t.Fatal("it waits with the lent buffer")
		}
		other := pool.Get().(*[size]byte) // as another connection would
		clear(other[:])
		pool.Put(other)
	}
	if held := records.Of(server).Cap() + handshake.Of(server).Cap(); string(got) != sent || held != 0 {
		t.Errorf("%d bytes are held; the input is intact: %v", held, string(got) == sent)
	}
}
