package tlsbridge

import (
	"crypto/tls"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fastserve/fastserve/internal/test/testcert"
)

// A link is both ends of a connection in memory, whose server's keys are being managed.
type link struct {
	*testing.T
	client, server *tls.Conn
	keys           Keys
}

func newLink(t *testing.T, version uint16) *link {
	near, far := net.Pipe()
	t.Cleanup(func() { near.Close() })
	pair, err := tls.X509KeyPair(testcert.Cert, testcert.Key)
	if err != nil || missing {
		t.Fatal(err, missing)
	}
	l := &link{
		T:      t,
		client: tls.Client(far, &tls.Config{InsecureSkipVerify: true, MaxVersion: version}), // a bubble's clock precedes the certificate
		server: tls.Server(near, &tls.Config{Certificates: []tls.Certificate{pair}, SessionTicketsDisabled: true}),
	}
	go func() { _, _ = io.Copy(l.client, l.client) }()
	if err := l.server.Handshake(); err != nil {
		t.Fatal(err)
	}
	if l.server.ConnectionState().CipherSuite == tls.TLS_CHACHA20_POLY1305_SHA256 {
		t.Skip("this CPU has no AES instructions")
	}
	l.keys.Start(l.server)
	return l
}

// echo sends a record in each direction.
func (l *link) echo() {
	l.Helper()
	got := make([]byte, 4)
	if _, err := io.WriteString(l.server, "text"); err != nil {
		l.Fatal(err)
	}
	if _, err := io.ReadFull(l.server, got); err != nil || string(got) != "text" {
		l.Fatalf("%q, %v", got, err)
	}
}

// wantTables lets time pass, and then counts the directions that have tables.
func (l *link) wantTables(after time.Duration, want int) {
	l.Helper()
	time.Sleep(after)
	synctest.Wait()
	got := 0
	for _, d := range directions {
		d.lock.Of(l.server).Lock()
		if lazy, ok := (*innerCipher(*d.cipher.Of(l.server))).(*lazyGCM); !ok || lazy.tables != nil {
			got++
		}
		d.lock.Of(l.server).Unlock()
	}
	if got != want {
		l.Fatalf("after %v, %d directions have tables, want %d", after, got, want)
	}
}

func TestTablesAreDroppedLessOftenAsAConnectionAges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLink(t, tls.VersionTLS13)
		for age := time.Duration(0); age < time.Minute; {
			keep := min(max(age, shortestKeep), longestKeep)
			l.echo()
			l.wantTables(keep-1, 2)
			l.wantTables(1, 0)
			age += keep
		}
		l.echo()
		l.keys.Stop()
		l.wantTables(time.Hour, 2)
	})
}

func TestTablesStayUnlessTheKeyIsProvenTheSame(t *testing.T) {
	for name, version := range map[string]uint16{"TLS 1.2": tls.VersionTLS12, "secrets wiped": tls.VersionTLS13} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				l := newLink(t, version)
				for _, d := range directions {
					d.lock.Of(l.server).Lock()
					clear(*d.secret.Of(l.server))
					d.lock.Of(l.server).Unlock()
				}
				l.wantTables(time.Hour, 2)
				l.echo()
			})
		})
	}
}

func TestDroppingTablesDisturbsNoTraffic(t *testing.T) {
	l := newLink(t, tls.VersionTLS13)
	defer l.keys.Stop()
	for range 500 {
		go l.keys.drop()
		l.echo()
	}
}
