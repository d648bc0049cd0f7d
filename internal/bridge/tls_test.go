package bridge

import (
	"crypto/tls"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/fastserve/fastserve/internal/test/testcert"
)

func TestTrimTLSFreesEmptyBuffersAndLosesNoInput(t *testing.T) {
	pair, err := tls.X509KeyPair(testcert.Cert, testcert.Key)
	if err != nil || tlsMissing != nil {
		t.Fatal(err, tlsMissing)
	}
	near, far := net.Pipe()
	defer near.Close()
	server := tls.Server(near, &tls.Config{Certificates: []tls.Certificate{pair}, SessionTicketsDisabled: true})
	sent := strings.Repeat("0123456789", 10_000)
	go func() { _, _ = io.WriteString(tls.Client(far, testcert.ClientConfig()), sent) }()

	var got []byte
	for p := make([]byte, 700); len(got) < len(sent); TrimTLS(server, 0) {
		n, err := server.Read(p)
		if err != nil {
			t.Fatal(err)
		}
		got = append(got, p[:n]...)
	}
	if held := tlsRecords.of(server).Cap() + tlsHandshake.of(server).Cap(); string(got) != sent || held != 0 {
		t.Errorf("%d bytes are held; the input is intact: %v", held, string(got) == sent)
	}
}
