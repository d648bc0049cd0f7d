package listeners

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"
	"unsafe"

	"github.com/valyala/fasthttp"
	"golang.org/x/sys/unix"

	"github.com/fastserve/fastserve/internal/test/kit"
)

func socketOf(ctx *fasthttp.RequestCtx) net.Conn {
	if secure, ok := ctx.Conn().(*tls.Conn); ok {
		return secure.NetConn()
	}
	return ctx.Conn()
}

func rawOf(t *testing.T, c net.Conn) syscall.RawConn {
	raw, err := c.(syscall.Conn).SyscallConn()
	if err != nil {
		t.Error(err)
	}
	return raw
}

// options describes those of a TCP socket that a handler can set.
func options(t *testing.T, c net.Conn) (text string) {
	if err := rawOf(t, c).Control(func(fd uintptr) {
		get := func(level, name int) int { n, _ := unix.GetsockoptInt(int(fd), level, name); return n }
		text = fmt.Sprint("nodelay ", get(unix.IPPROTO_TCP, unix.TCP_NODELAY))
		if get(unix.SOL_SOCKET, unix.SO_KEEPALIVE) != 0 {
			text += fmt.Sprint(" probes ", get(unix.IPPROTO_TCP, unix.TCP_KEEPIDLE), get(unix.IPPROTO_TCP, unix.TCP_KEEPINTVL), get(unix.IPPROTO_TCP, unix.TCP_KEEPCNT))
		}
		if linger, _ := unix.GetsockoptLinger(int(fd), unix.SOL_SOCKET, unix.SO_LINGER); linger.Onoff != 0 {
			text += fmt.Sprint(" linger ", linger.Linger, " buffers ", get(unix.SOL_SOCKET, unix.SO_RCVBUF), get(unix.SOL_SOCKET, unix.SO_SNDBUF))
		}
	}); err != nil {
		t.Error(err)
	}
	return text
}

func TestHandlersCanSetTCPsOptions(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			c := socketOf(ctx).(interface {
				net.Conn
				SetNoDelay(bool) error
				SetLinger(int) error
				SetReadBuffer(int) error
				SetWriteBuffer(int) error
				SetKeepAlivePeriod(time.Duration) error
				SetKeepAliveConfig(net.KeepAliveConfig) error
			})
			err := errors.Join(c.SetNoDelay(false), c.SetLinger(1), c.SetReadBuffer(20000), c.SetWriteBuffer(30000),
				c.SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Interval: 7 * time.Second, Count: 3}), c.SetKeepAlivePeriod(44*time.Second))
			fmt.Fprint(ctx, options(t, c), " ", err)
		}).Dial().Send(kit.Get("/")).WantBody("nodelay 0 probes 44 7 3 linger 1 buffers 40000 60000 <nil>")
	})
}

func TestAStreamOffersItsDescriptorAndNotItsBytes(t *testing.T) {
	kit.Across(t, kit.HTTP2, func(t *testing.T, tr kit.Transport) {
		tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			raw := rawOf(t, ctx.Conn())
			_ = raw.Control(func(fd uintptr) {
				peer, _ := unix.Getpeername(int(fd))
				fmt.Fprint(ctx, peer.(*unix.SockaddrInet4).Port == ctx.RemoteAddr().(*net.TCPAddr).Port)
			})
			done := func(uintptr) bool { return true }
			fmt.Fprint(ctx, raw.Read(done) != nil, raw.Write(done) != nil)
		}).Dial().Send(kit.Get("/")).WantBody("truetrue true")
	})
}

func TestARawConnWaitsForItsSocketAndFailsOnceClosed(t *testing.T) {
	t.Parallel()
	kept := make(chan syscall.RawConn, 1)
	s := kit.Polled.Handle(t, func(ctx *fasthttp.RequestCtx) {
		raw, got := rawOf(t, ctx.Conn()), make([]byte, 1)
		kept <- raw
		err := errors.Join(
			raw.Write(func(fd uintptr) bool { _, err := unix.Write(int(fd), []byte("?\n")); return err == nil }),
			raw.Read(func(fd uintptr) bool { _, err := unix.Read(int(fd), got); return err == nil }))
		fmt.Fprintf(ctx, "%s %v", got, err)
	})
	c := s.Dial().Send(kit.Get("/"))
	c.Line()
	c.Send("!").WantBody("! <nil>").Reset()
	s.AwaitEmpty()
	if err := (<-kept).Control(func(uintptr) { t.Error("it gave out a closed descriptor") }); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Control after the close: %v", err)
	}
}

func TestAListenConfigsKeepAliveIsKept(t *testing.T) {
	t.Parallel()
	for want, config := range map[string]net.ListenConfig{
		"nodelay 1 probes 60 15 4": {},
		"nodelay 1":                {KeepAlive: -1},
		"nodelay 1 probes 33 15 9": {KeepAlive: 33 * time.Second},
		"nodelay 1 probes 5 6 7":   {KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: 5 * time.Second, Interval: 6 * time.Second, Count: 7}},
	} {
		config.SetMultipathTCP(false)
		ln, err := config.Listen(t.Context(), "tcp", "127.0.0.1:0")
		kit.Check(t, err)
		s := serve(t, ln, &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) { ctx.WriteString(options(t, ctx.Conn())) }})
		for range 3 {
			s.Dial().Send(kit.Get("/")).WantBody(want)
		}
	}
}

func TestAUnixRequestMayCarryDescriptors(t *testing.T) {
	across(t, []kind{plain, adopted}, func(t *testing.T, k kind) {
		ln := listenUnix(t)
		c, request := dialUnix(t, ln), kit.Get("/")
		_, _, err := c.Conn.(*net.UnixConn).WriteMsgUnix([]byte(request[:5]), unix.UnixRights(int(os.Stdin.Fd())), nil)
		kit.Check(t, err)
		c.Send(request[5:]) // before the server starts, so that one event stands for both parts
		serve(t, k.wrap(ln), &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
			_ = rawOf(t, ctx.Conn()).Control(func(fd uintptr) {
				peer, _ := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
				fmt.Fprint(ctx, peer.Pid)
			})
		}})
		c.WantBody(fmt.Sprint(os.Getpid()))
	})
}

// failAccepts makes accept4 fail on the calling goroutine's thread, which ends with it.
func failAccepts(errno syscall.Errno) error {
	runtime.LockOSThread()
	filter := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: unix.SYS_ACCEPT4, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(errno)},
		{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW},
	}
	if err := unix.Prctl(unix.PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0); err != nil {
		return err
	}
	program := &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := unix.Syscall(unix.SYS_PRCTL, unix.PR_SET_SECCOMP, unix.SECCOMP_MODE_FILTER, uintptr(unsafe.Pointer(program))); errno != 0 {
		return errno
	}
	return nil
}

func TestAnAcceptThatKeepsFailingBacksOffAndLogs(t *testing.T) {
	across(t, []kind{plain, adopted}, func(t *testing.T, k kind) {
		for _, errno := range []syscall.Errno{unix.EPERM, unix.ENOPROTOOPT} {
			s := kit.NewServer(t, &fasthttp.Server{Handler: hello})
			filtered := make(chan error, 1)
			broken := s.OpenWith(kit.Polled, func(ln net.Listener) error {
				filtered <- failAccepts(errno)
				return s.Serve(k.wrap(ln))
			})
			if err := <-filtered; err != nil {
				t.Skip("no seccomp here:", err)
			}
			began := time.Now()
			broken.Dial()
			kit.Eventually(t, "nine attempts", func() bool { return strings.Count(s.Log.String(), errno.Error()) >= 9 })
			if took := time.Since(began); took < 200*time.Millisecond {
				t.Errorf("nine attempts took only %v", took)
			}
			kit.Check(t, s.Stop())
		}
	})
}
