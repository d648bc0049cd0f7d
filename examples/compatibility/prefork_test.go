//go:build linux

package compatibility_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/prefork"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/examples/internal/launch"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// preforkAddr, in the environment, makes the test binary a program that preforks.
const preforkAddr = "PREFORK_TEST_ADDR"

func TestMain(m *testing.M) {
	if addr := os.Getenv(preforkAddr); addr != "" {
		check(servePreforked(addr))
		return
	}
	m.Run()
}

// servePreforked makes the engine in ServeFunc, which runs in each child after prefork
// has set GOMAXPROCS.
func servePreforked(addr string) error {
	s := &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) { fmt.Fprint(ctx, os.Getpid()) }}
	p := prefork.New(s)
	p.Reuseport = true
	p.ServeFunc = func(ln net.Listener) error {
		srv, err := engine.New(s, engine.WithH2C())
		if err != nil {
			return err
		}
		return srv.Serve(ln)
	}
	return p.ListenAndServe(addr)
}

func TestEachPreforkedChildServesWithTheEngine(t *testing.T) {
	t.Parallel()
	addr := launch.FreeAddr(t)
	s := newSite(t, h2c) // which fasthttp's own server does not speak
	s.url = "http://" + addr

	master := exec.Command(os.Args[0])
	master.Env = append(os.Environ(), preforkAddr+"="+addr, "GOMAXPROCS=2")
	master.Stderr, master.SysProcAttr = os.Stderr, &syscall.SysProcAttr{Setpgid: true}
	s.must(master.Start())
	defer func() {
		_ = syscall.Kill(-master.Process.Pid, syscall.SIGKILL) // with its children
		_ = master.Wait()
	}()

	children := map[string]bool{}
	kit.Eventually(t, "both children have replied", func() bool {
		defer s.client.CloseIdleConnections()
		if resp, err := s.client.Get(s.url); err == nil {
			defer resp.Body.Close()
			if pid, err := io.ReadAll(resp.Body); err == nil && resp.StatusCode == http.StatusOK {
				children[string(pid)] = true
			}
		}
		return len(children) == 2
	})
}
