package socket

import (
	"errors"
	"io"
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func dial(t *testing.T, ln net.Listener) net.Conn {
	t.Helper()
	c, err := net.Dial("tcp", ln.Addr().String())
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

func accept(t *testing.T, l *Listener, client net.Conn) *FD {
	t.Helper()
	for {
		number, peer, err := l.Accept()
		if errors.Is(err, ErrWouldBlock) {
			continue
		}
		must(t, err)
		if peer.String() != client.LocalAddr().String() {
			t.Errorf("peer %v, want %v", peer, client.LocalAddr())
		}
		fd := new(FD)
		fd.Init(number)
		t.Cleanup(fd.Close)
		return fd
	}
}

func listen(t *testing.T) net.Listener {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { ln.Close() })
	return ln
}

var probes = net.KeepAliveConfig{Enable: true, Idle: 33 * time.Second, Interval: time.Second, Count: 2}

func TestConnectionsGetTheOptionsWheneverTheyWereQueued(t *testing.T) {
	ln := listen(t)
	early := dial(t, ln)
	l := NewListener(ln, probes)
	for _, client := range []net.Conn{early, dial(t, ln), dial(t, ln)} {
		fd := int(accept(t, l, client).Number())
		if on, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_KEEPALIVE); on == 0 || !l.hasOptions(fd) {
			t.Error("a connection lacks TCP_NODELAY or keep-alive")
		}
	}
	ln.Close()
	if _, _, err := l.Accept(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Accept after Close: %v", err)
	}
}

func TestCloseWaitsForTheCallInProgressAndRefusesLaterOnes(t *testing.T) {
	ln := listen(t)
	client := dial(t, ln)
	fd := accept(t, NewListener(ln, probes), client)
	if _, err := fd.Read(make([]byte, 1)); !errors.Is(err, ErrWouldBlock) || fd.PeerLeft() {
		t.Errorf("a quiet connection: %v, left: %v", err, fd.PeerLeft())
	}
	_, err := fd.Write([]byte("a"), []byte("b"), false)
	must(t, err)
	must(t, fd.Control(func(number int) error {
		fd.Close()
		_, err := unix.Write(number, []byte("c"))
		return err
	}))
	if _, err := fd.Write([]byte("d"), nil, false); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Write after Close: %v", err)
	}
	if got, err := io.ReadAll(client); string(got) != "abc" || err != nil {
		t.Errorf("the client read %q, %v", got, err)
	}
}

func TestAWrappedListenerIsLeftAlone(t *testing.T) {
	if NewListener(struct{ *net.TCPListener }{listen(t).(*net.TCPListener)}, probes) != nil {
		t.Error("its Accept would be bypassed")
	}
}

func TestAcceptDoesNotSleepOnAListenerThatWasMadeBlocking(t *testing.T) {
	ln := listen(t)
	l := NewListener(ln, probes)
	must(t, l.Control(func(fd int) error { return unix.SetNonblock(fd, false) })) // as passing ln.File() to a child does
	defer time.AfterFunc(30*time.Second, func() { dial(t, ln) }).Stop()
	if _, _, err := l.Accept(); !WouldBlock(err) {
		t.Errorf("with an empty queue: %v", err)
	}
}
