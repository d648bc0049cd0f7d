package engine

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync/atomic"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/fiberapp"
)

// A FiberServer has the serving methods of a Fiber app, and serves with the engine.
//
// The app starts up as usual: it builds its routes, runs its hooks and prints its
// banner. Its Shutdown methods, and v3's GracefulContext, drain the engine, and a
// deadline given to them ends the drain. The methods return only once the drain is
// over, so a program may exit as soon as they have.
//
// A FiberServer is for one listener. To serve another, call [Fiber] again.
type FiberServer struct {
	app     fiberapp.Fiber
	options []Option
	metrics *metrics.Set
	server  atomic.Pointer[Server] // once the app has started up
}

// Fiber returns a server for a *fiber.App of v2 or v3. It takes the app's place in
// the statement that serves it:
//
//	err := engine.Fiber(app).Listen(":8080") // was app.Listen(":8080")
//
// Without options it falls back to fasthttp's own server as [ListenAndServe] does.
func Fiber(app interface{ Server() *fasthttp.Server }, options ...Option) *FiberServer {
	f := &FiberServer{app: app, options: options, metrics: metrics.NewSet()}
	f.metrics.RegisterMetricsWriter(func(w io.Writer) {
		if s := f.server.Load(); s != nil {
			s.Metrics().WritePrometheus(w)
		}
	})
	return f
}

// Metrics is [Server.Metrics]. The set is empty until the app has started up.
func (f *FiberServer) Metrics() *metrics.Set { return f.metrics }

// Listen serves on an address. For v3, config may be one fiber.ListenConfig, all of
// which is honoured, TLS included, except for prefork.
func (f *FiberServer) Listen(addr string, config ...any) error {
	return f.listen(addr, "", "", config)
}

// ListenTLS is [FiberServer.Listen] with the certificate in two PEM files.
func (f *FiberServer) ListenTLS(addr, certFile, keyFile string) error {
	if certFile == "" || keyFile == "" {
		return errors.New("engine: ListenTLS needs the names of a certificate file and a key file")
	}
	return f.listen(addr, certFile, keyFile, nil)
}

// Listener serves ln, which may come from tls.NewListener. For v3, config may be one
// fiber.ListenConfig. As in Fiber, its settings for sockets and TLS are not applied to ln.
func (f *FiberServer) Listener(ln net.Listener, config ...any) error {
	app, _, err := f.check(config)
	if err != nil {
		return err
	}
	return f.serve(app, ln)
}

// check finds what is wrong with the arguments before any of the app's hooks has run.
func (f *FiberServer) check(config []any) (*fiberapp.App, *settings, error) {
	app, err := fiberapp.New(f.app, config...)
	if err != nil {
		return nil, nil, err
	}
	initial, err := defaults(f.app.Server())
	if err != nil {
		return nil, nil, err
	}
	set, err := initial.with(f.options)
	return app, set, err
}

func (f *FiberServer) listen(addr, certFile, keyFile string, config []any) error {
	app, set, err := f.check(config)
	if err != nil {
		return err
	}
	socket, err := app.TakeSocket()
	if err != nil {
		return err
	}
	if certFile != "" {
		socket.CertFile, socket.CertKeyFile = certFile, keyFile
	}
	secure, err := app.TLS(socket)
	if err != nil {
		return err
	}
	serve := func(ln net.Listener) error {
		if socket.ListenerAddrFunc != nil {
			socket.ListenerAddrFunc(ln.Addr())
		}
		if secure != nil {
			if set.http2 {
				offerHTTP2(secure)
			}
			ln = tls.NewListener(ln, secure)
		}
		return f.serve(app, ln)
	}
	if socket.Network() == "unix" {
		return onUnix(addr, socket.Mode(), serve)
	}
	return onTCP(socket.Network(), addr, serve)
}

// serve starts the app on a stand-in for ln. The engine is made only when the app's
// server first accepts from that, since starting up changes the server's fields.
func (f *FiberServer) serve(app *fiberapp.App, ln net.Listener) error {
	if len(f.options) == 0 && mustFallBack() {
		return app.Run(ln)
	}
	closed, markClosed := context.WithCancel(context.Background())
	defer markClosed()
	var served error
	var forApp net.Listener = standIn{addr: ln.Addr(), close: markClosed, accept: func() {
		if closed.Err() == nil {
			served = f.serveUntil(closed, ln)
		}
	}}
	if fiberapp.IsTLS(ln) { // for the hooks and the banner
		forApp = tls.NewListener(forApp, new(tls.Config))
	}
	err := app.Run(forApp)
	if closed.Err() != nil { // perhaps before the engine began
		_ = ln.Close()
	}
	return errors.Join(err, served)
}

// serveUntil serves until the app shuts down or ln ends, and then drains.
func (f *FiberServer) serveUntil(closed context.Context, ln net.Listener) error {
	base := f.app.Server()
	// New would wait for base's lock, which a shutdown holds until this has returned.
	s, err := newServer(base, f.options)
	if err != nil {
		return err
	}
	f.server.Store(s)
	served := make(chan error, 1)
	go func() { served <- s.Serve(ln) }()
	// If the app's shutdown returns before the drain is over, its deadline has passed.
	defer context.AfterFunc(closed, func() {
		bridge.AwaitShutdown(base)
		s.host.Drain.Force(context.DeadlineExceeded)
	})()
	select {
	case err := <-served:
		s.drain()
		return err
	case <-closed.Done():
		s.drain()
		return <-served
	}
}

// A standIn is the listener that a framework believes it serves. It yields no
// connection: Accept does all of the serving, and then reports it closed.
//
// It must never reach the user, who could wrap it in TLS and be served in cleartext.
type standIn struct {
	addr          net.Addr
	accept, close func() // close must not block, as fasthttp calls it under its lock
}

func (l standIn) Accept() (net.Conn, error) { l.accept(); return nil, net.ErrClosed }
func (l standIn) Close() error              { l.close(); return nil }
func (l standIn) Addr() net.Addr            { return l.addr }
