package compatibility_test

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	fiber2 "github.com/gofiber/fiber/v2"
	"github.com/gofiber/fiber/v3"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

const anyPort = "127.0.0.1:0"

var quiet = fiber.ListenConfig{DisableStartupMessage: true}

// A program is an app of either version. "/" replies with the name that a TLS client
// asked for, if any, and "/slow" is a slowRoute.
type program struct {
	app interface {
		Server() *fasthttp.Server
		Shutdown() error
		ShutdownWithTimeout(time.Duration) error
	}
	config    []any
	slow      slowRoute
	listening chan string // the URL that OnListen is told
}

func newProgram() program { return program{slow: newSlowRoute(), listening: make(chan string, 1)} }

func (p program) onListen(secure bool, host, port string) error {
	p.listening <- map[bool]string{false: "http://", true: "https://"}[secure] + net.JoinHostPort(host, port)
	return nil
}

func greeting(hello *tls.ClientHelloInfo) string {
	if hello == nil {
		return "hello"
	}
	return "hello " + hello.ServerName
}

func program2() program {
	p, app := newProgram(), fiber2.New(fiber2.Config{DisableStartupMessage: true})
	app.Get("/", func(c *fiber2.Ctx) error { return c.SendString(greeting(c.ClientHelloInfo())) })
	app.Get("/slow", func(*fiber2.Ctx) error { p.slow.work(); return nil })
	app.Hooks().OnListen(func(d fiber2.ListenData) error { return p.onListen(d.TLS, d.Host, d.Port) })
	app.Hooks().OnShutdown(p.slow.hook)
	p.app = app
	return p
}

func program3() program {
	p, app := newProgram(), fiber.New()
	app.Get("/", func(c fiber.Ctx) error { return c.SendString(greeting(c.ClientHelloInfo())) })
	app.Get("/slow", func(fiber.Ctx) error { p.slow.work(); return nil })
	app.Hooks().OnListen(func(d fiber.ListenData) error { return p.onListen(d.TLS, d.Host, d.Port) })
	app.Hooks().OnPreStartupMessage(func(d *fiber.PreStartupMessageData) error { d.PreventDefault = true; return nil })
	app.Hooks().OnPostShutdown(func(error) error { return p.slow.hook() })
	p.app, p.config = app, []any{quiet}
	return p
}

func inBothVersions(t *testing.T, test func(*testing.T, program)) {
	t.Parallel()
	for name, build := range map[string]func() program{"v2": program2, "v3": program3} {
		t.Run(name, func(t *testing.T) { t.Parallel(); test(t, build()) })
	}
}

// start runs the program's last statement, and returns a client for it and the statement's result.
func (p program) start(t *testing.T, m mode, listen func() error) (site, <-chan error) {
	returned := kit.Async(listen)
	s := newSite(t, m)
	select {
	case s.url = <-p.listening:
	case err := <-returned:
		t.Fatal("it returned without listening: ", err)
	}
	t.Cleanup(func() {
		s.client.CloseIdleConnections()
		s.must(p.app.Shutdown())
		s.must(kit.Receive(t, returned))
	})
	return s, returned
}

// beginSlowRequest returns once the handler is running. The channel delivers the client's result.
func (p program) beginSlowRequest(s site) <-chan error {
	replied := kit.Async(func() error {
		_, err := kit.Whole(s.client.Get(s.url + "/slow"))
		return err
	})
	kit.Receive(s, p.slow.entered)
	return replied
}

func certificateFiles(t *testing.T) (cert, key string) {
	dir := t.TempDir()
	cert, key = filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	kit.Check(t, errors.Join(os.WriteFile(cert, testcert.Cert, 0o600), os.WriteFile(key, testcert.Key, 0o600)))
	return cert, key
}

func serverTLS(t *testing.T) *tls.Config {
	cert, err := tls.X509KeyPair(testcert.Cert, testcert.Key)
	kit.Check(t, err)
	return &tls.Config{Certificates: []tls.Certificate{cert}}
}

func TestFiberStartsUpAndTheEngineServesWithItsOptions(t *testing.T) {
	inBothVersions(t, func(t *testing.T, p program) {
		server := engine.Fiber(p.app, engine.WithName("app"), engine.WithH2C())
		s, _ := p.start(t, h2c, func() error { return server.Listen(anyPort, p.config...) })
		s.expect("200 hello", "GET", "/", "")
		var text strings.Builder
		if server.Metrics().WritePrometheus(&text); !strings.Contains(text.String(), `http_open_connections{server_name="app"} 1`) {
			t.Error(text.String())
		}
	})
}

func TestFiberListenTLSRecordsTheHelloAndOffersHTTP2(t *testing.T) {
	inBothVersions(t, func(t *testing.T, p program) {
		cert, key := certificateFiles(t)
		s, _ := p.start(t, http2, func() error { return engine.Fiber(p.app, engine.WithHTTP2()).ListenTLS(anyPort, cert, key) })
		s.expect("200 hello localhost", "GET", "/", "")
		http1 := newSite(t, secure)
		defer http1.client.CloseIdleConnections()
		http1.url = s.url
		http1.expect("200 hello localhost", "GET", "/", "")
	})
}

func TestFiber3OffersHTTP2UnderAConfigChosenForTheClient(t *testing.T) {
	t.Parallel()
	p, config, chosen := program3(), quiet, serverTLS(t)
	config.TLSConfig = &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return chosen, nil }}
	s, _ := p.start(t, http2, func() error { return engine.Fiber(p.app, engine.WithHTTP2()).Listen(anyPort, config) })
	s.equal("protocol", s.open("GET", "/", "").Proto, "HTTP/2.0")
}

func TestFiberServesATLSListenerWithTLS(t *testing.T) {
	inBothVersions(t, func(t *testing.T, p program) {
		ln := tls.NewListener(listen(), serverTLS(t))
		s, _ := p.start(t, secure, func() error { return engine.Fiber(p.app).Listener(ln, p.config...) })
		s.equal("URL", s.url, "https://"+ln.Addr().String())
		s.expect("200 hello", "GET", "/", "")
	})
}

func TestFiberListenReturnsOnlyAfterTheDrain(t *testing.T) {
	inBothVersions(t, func(t *testing.T, p program) {
		s, returned := p.start(t, polled, func() error { return engine.Fiber(p.app).Listen(anyPort, p.config...) })
		replied := p.beginSlowRequest(s)
		stopped := kit.Async(p.app.Shutdown)
		p.checkWaitsForTheHandler(s, returned, replied)
		s.must(kit.Receive(t, stopped))
	})
}

func TestFiber3GracefulContextDrains(t *testing.T) {
	t.Parallel()
	p, config := program3(), quiet
	ctx, stop := context.WithCancel(t.Context())
	config.GracefulContext, config.ShutdownTimeout = ctx, kit.Patience
	s, returned := p.start(t, polled, func() error { return engine.Fiber(p.app).Listen(anyPort, config) })
	replied := p.beginSlowRequest(s)
	stop()
	p.checkWaitsForTheHandler(s, returned, replied)
}

func (p program) checkWaitsForTheHandler(s site, returned, replied <-chan error) {
	kit.Eventually(s, "the port closes", func() bool {
		c, err := net.Dial("tcp", strings.TrimPrefix(s.url, "http://"))
		return err != nil || c.Close() != nil
	})
	select {
	case err := <-returned:
		s.Error("it returned with a request in flight: ", err)
	case <-time.After(200 * time.Millisecond):
	}
	close(p.slow.resume)
	s.must(kit.Receive(s, replied))
	s.must(kit.Receive(s, returned))
	s.equal("order", <-p.slow.events+", "+<-p.slow.events, "handler, hook")
}

func TestFiberShutdownDeadlineEndsTheDrain(t *testing.T) {
	inBothVersions(t, func(t *testing.T, p program) {
		s, returned := p.start(t, polled, func() error { return engine.Fiber(p.app).Listen(anyPort, p.config...) })
		replied := p.beginSlowRequest(s)
		if err := p.app.ShutdownWithTimeout(10 * time.Millisecond); !errors.Is(err, context.DeadlineExceeded) {
			t.Error(err)
		}
		s.must(kit.Receive(t, returned))
		if kit.Receive(t, replied) == nil {
			t.Error("the client had a reply from a handler that has not returned")
		}
		close(p.slow.resume)
		<-p.slow.events
	})
}

func TestFiberSurvivesAShutdownAtAnyMomentOfItsStart(t *testing.T) {
	t.Parallel()
	for i := range 10 {
		p, config, ln := program3(), quiet, listen()
		ctx, stop := context.WithTimeout(t.Context(), time.Duration(i*i)*20*time.Microsecond)
		config.GracefulContext = ctx
		kit.Check(t, kit.Receive(t, kit.Async(func() error { return engine.Fiber(p.app).Listener(ln, config) })))
		if stop(); ln.Close() == nil {
			t.Error("the listener was left open")
		}
	}
}

func TestFiber3ListenConfigSetsUpTLS(t *testing.T) {
	t.Parallel()
	cert, key := certificateFiles(t)
	oldClient, knownClient := testcert.ClientConfig(), testcert.ClientConfig()
	oldClient.MaxVersion, knownClient.Certificates = tls.VersionTLS12, serverTLS(t).Certificates
	for name, tc := range map[string]struct {
		config  fiber.ListenConfig
		refused *tls.Config
	}{
		"TLSConfig":      {config: fiber.ListenConfig{TLSConfig: serverTLS(t)}},
		"CertClientFile": {fiber.ListenConfig{CertFile: cert, CertKeyFile: key, CertClientFile: cert}, testcert.ClientConfig()},
		"TLSMinVersion":  {fiber.ListenConfig{CertFile: cert, CertKeyFile: key, TLSMinVersion: tls.VersionTLS13}, oldClient},
		"TLSConfigFunc": {fiber.ListenConfig{CertFile: cert, CertKeyFile: key,
			TLSConfigFunc: func(c *tls.Config) { c.MinVersion = tls.VersionTLS13 }}, oldClient},
	} {
		t.Run(name, func(t *testing.T) {
			p := program3()
			s, _ := p.start(t, secure, func() error { return engine.Fiber(p.app).Listen(anyPort, tc.config) })
			get := func(client *tls.Config) error {
				transport := &http.Transport{TLSClientConfig: client, DisableKeepAlives: true}
				_, err := kit.Whole((&http.Client{Transport: transport}).Get("https" + strings.TrimLeft(s.url, "htps")))
				return err
			}
			s.must(get(knownClient))
			if tc.refused != nil && get(tc.refused) == nil {
				t.Error("a client was served that the configuration excludes")
			}
		})
	}
}

func TestFiber3ListenConfigChoosesTheSocketAndMayTuneTheServer(t *testing.T) {
	t.Parallel()
	p, config, path, told := program3(), quiet, filepath.Join(t.TempDir(), "s"), make(chan net.Addr, 1)
	config.ListenerNetwork, config.UnixSocketFileMode = fiber.NetworkUnix, 0o600
	config.ListenerAddrFunc = func(addr net.Addr) { told <- addr }
	config.BeforeServeFunc = func(app *fiber.App) error { app.Server().Name = "tuned"; return nil }
	s, _ := p.start(t, polled, func() error { return engine.Fiber(p.app).Listen(path, config) })
	c, err := net.Dial("unix", kit.Receive(t, told).String())
	s.must(err)
	defer c.Close()
	s.equal("Server", kit.NewClient(t, c).Send(kit.Get("/")).Want(200, "hello").Header.Get("Server"), "tuned")
	file, err := os.Stat(path)
	s.must(err)
	s.equal("mode", fmt.Sprint(file.Mode().Perm()), "-rw-------")
}

type notFiber struct{}

func (*notFiber) Server() *fasthttp.Server { return new(fasthttp.Server) }

func TestFiberMistakesAreErrorsBeforeAnyHookRuns(t *testing.T) {
	t.Parallel()
	v2, v3 := program2(), program3()
	cert, key := certificateFiles(t)
	for want, err := range map[string]error{
		"got <nil>":              engine.Fiber(nil).Listen(anyPort),
		"got *fiber.App":         engine.Fiber((*fiber.App)(nil)).Listen(anyPort),
		"notFiber":               engine.Fiber(new(notFiber)).Listen(anyPort),
		"has no ListenConfig":    engine.Fiber(v2.app).Listen(anyPort, quiet),
		"a *fiber.ListenConfig":  engine.Fiber(v3.app).Listen(anyPort, &quiet),
		"got 2":                  engine.Fiber(v3.app).Listen(anyPort, quiet, quiet),
		"WithMaxConnections(-1)": engine.Fiber(v3.app, engine.WithMaxConnections(-1)).Listen(anyPort),
		"ListenTLS needs":        engine.Fiber(v2.app).ListenTLS(anyPort, "", ""),
		"loading the cert":       engine.Fiber(v3.app).Listen(anyPort, fiber.ListenConfig{CertFile: cert}),
		"no PEM certificate":     engine.Fiber(v3.app).Listen(anyPort, fiber.ListenConfig{CertFile: cert, CertKeyFile: key, CertClientFile: key}),
		"missing port":           engine.Fiber(v2.app).Listen("127.0.0.1"),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
	if len(v2.listening)+len(v3.listening) > 0 {
		t.Error("an OnListen hook ran")
	}
	refusing := fiber.ListenConfig{BeforeServeFunc: func(*fiber.App) error { return io.ErrNoProgress }}
	if err := engine.Fiber(v3.app).Listen(anyPort, refusing); !errors.Is(err, io.ErrNoProgress) {
		t.Errorf("BeforeServeFunc's error became %v", err)
	}
}
