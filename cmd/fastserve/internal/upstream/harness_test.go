package upstream

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/VictoriaMetrics/metrics"
	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// echoServer is a backend that returns what it is sent.
type echoServer struct {
	net.Listener
	target   Target
	accepted atomic.Int32
	open     atomic.Int32
	conns    chan net.Conn // the first of those accepted
}

func startEcho(t *testing.T, addr string) *echoServer {
	t.Helper()
	ln, err := net.Listen("tcp", addr)
	if err != nil {
		t.Skipf("cannot listen on %s: %v", addr, err)
	}
	t.Cleanup(func() { ln.Close() })
	at := ln.Addr().(*net.TCPAddr).AddrPort()
	s := &echoServer{Listener: ln, target: Target{Host: at.Addr().String(), Port: at.Port()}, conns: make(chan net.Conn, 64)}
	go func() {
		for {
			c, err := ln.Accept()
			if err != nil {
				return
			}
			s.open.Add(1)
			s.accepted.Add(1)
			select {
			case s.conns <- c:
			default:
			}
			go func() {
				defer s.open.Add(-1)
				defer c.Close()
				_, _ = io.Copy(struct{ io.Writer }{c}, struct{ io.Reader }{c})
			}()
		}
	}()
	return s
}

const anyPort = "127.0.0.1:0"

type testPool struct {
	*Pool
	t   *testing.T
	set *metrics.Set
}

func testHost(name string, set *metrics.Set) Host {
	return Host{Name: name, Metrics: set, Logger: slog.New(slog.DiscardHandler), Draining: func() bool { return false }}
}

func startPool(t *testing.T, opts Options, backends ...*echoServer) *testPool {
	for _, b := range backends {
		opts.Targets = append(opts.Targets, b.target)
	}
	set := metrics.NewSet()
	p := &testPool{New(opts, testHost("test", set)), t, set}
	t.Cleanup(p.Close)
	return p
}

func (p *testPool) first() *backend { return p.setup.Load().backends[0] }

// take returns a connection that has been shown to work.
func (p *testPool) take(claim Claim) *Conn {
	p.t.Helper()
	c, err := p.Acquire(claim)
	if err == nil {
		err = ping(c)
	}
	if err != nil {
		p.t.Fatal(err)
	}
	return c
}

func (p *testPool) takeMany(n int) []*Conn {
	p.t.Helper()
	conns := make([]*Conn, n)
	for i := range conns {
		conns[i] = p.take(Claim{})
	}
	return conns
}

func recycle(conns ...*Conn) {
	for _, c := range conns {
		c.Recycle(Reuse{})
	}
}

func ping(c *Conn) error {
	buf := []byte("?")
	if _, err := c.Ask(buf); err != nil {
		return err
	}
	if _, err := c.Read(buf); err != nil || string(buf) != "?" {
		return fmt.Errorf("read %q: %w", buf, err)
	}
	return nil
}

// metric sums the series whose line contains all of parts.
func (p *testPool) metric(parts ...string) (sum int) {
	var text bytes.Buffer
	p.set.WritePrometheus(&text)
lines:
	for line := range strings.Lines(text.String()) {
		for _, part := range parts {
			if !strings.Contains(line, part) {
				continue lines
			}
		}
		var n int
		_, _ = fmt.Sscan(line[strings.LastIndexByte(line, ' '):], &n)
		sum += n
	}
	return sum
}

func (p *testPool) awaitMetric(want int, parts ...string) {
	p.t.Helper()
	eventually(p.t, fmt.Sprint(parts, " is ", want), func() bool { return p.metric(parts...) == want })
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(15 * time.Second); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

func (p *testPool) mustFail(claim Claim, want error) {
	p.t.Helper()
	if _, err := p.Acquire(claim); !errors.Is(err, want) {
		p.t.Fatalf("Acquire: %v, want %v", err, want)
	}
}
