package app

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/config"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

// BenchmarkCores loads the command over loopback, with four clients for each processor. It is
// for mutex and block profiles. Its times include the clients' work.
func BenchmarkCores(b *testing.B) {
	dir := b.TempDir()
	cert, key := filepath.Join(dir, ".cert"), filepath.Join(dir, ".key")
	kit.Check(b, os.WriteFile(cert, testcert.Cert, 0o600))
	kit.Check(b, os.WriteFile(key, testcert.Key, 0o600))
	kit.Check(b, os.WriteFile(filepath.Join(dir, "small"), make([]byte, 1<<10), 0o600))
	kit.Check(b, os.WriteFile(filepath.Join(dir, "large"), make([]byte, 300<<10), 0o600))
	plain := kit.Get("/plaintext")
	for _, load := range []struct {
		name, request string
		flags         []string
		backends      int
	}{
		{name: "keep-alive", request: plain},
		{name: "tls", request: plain, flags: []string{"--tls-cert", cert, "--tls-key", key}},
		{name: "access-log", request: plain, flags: []string{"--access-log", "json"}},
		{name: "new-connections", request: kit.Get("/plaintext", "Connection: close")},
		{name: "file", request: kit.Get("/small"), flags: []string{"--root", dir}},
		{name: "streamed", request: kit.Get("/large"), flags: []string{"--root", dir}},
		{name: "proxy", request: plain, backends: 2},
	} {
		b.Run(load.name, func(b *testing.B) {
			flags := load.flags
			for range load.backends {
				flags = append(flags, "--proxy", "http://"+startServer(b).listeners[0].Addr().String())
			}
			s := startServer(b, flags...)
			b.SetParallelism(4)
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				if err := keepAsking(s, []byte(load.request), pb); err != nil {
					b.Error(err)
				}
			})
			b.StopTimer()
		})
	}
}

func startServer(b *testing.B, flags ...string) *server {
	inv, err := config.Parse(append(flags, "--listen", "127.0.0.1:0"), nil)
	kit.Check(b, err)
	settings, err := inv.Load()
	kit.Check(b, err)
	a, err := New(settings, "", io.Discard, io.Discard)
	kit.Check(b, err)
	b.Cleanup(a.Close)
	kit.Check(b, a.Start())
	b.Cleanup(func() { kit.Check(b, a.Drain()) })
	return a.servers[0]
}

func keepAsking(s *server, request []byte, pb *testing.PB) (err error) {
	var reply fasthttp.Response
	in := bufio.NewReader(nil)
	for more := pb.Next(); more && err == nil; {
		var conn net.Conn
		if conn, err = net.Dial("tcp", s.listeners[0].Addr().String()); err != nil {
			return err
		}
		if s.certs != nil {
			conn = tls.Client(conn, kit.Trust())
		}
		in.Reset(conn)
		for open := true; open && more && err == nil; more = pb.Next() {
			if _, err = conn.Write(request); err == nil {
				err = reply.Read(in)
			}
			if err == nil && reply.StatusCode() != fasthttp.StatusOK {
				err = fmt.Errorf("status %d", reply.StatusCode())
			}
			open = !reply.ConnectionClose()
		}
		conn.Close()
	}
	return err
}
