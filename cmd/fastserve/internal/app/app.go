// Package app wires settings, content and engines into the running command. It
// is the only part of the command that imports the engine. It does not know
// where a setting came from, or how a request is answered.
package app

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/accesslog"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/config"
	"github.com/fastserve/fastserve/lifecycle"
)

// App is the servers of one process. Call its methods from one goroutine: New,
// Start, any number of Reloads, Drain, and Close whatever came before.
type App struct {
	version   string
	began     time.Time
	log       *slog.Logger
	readiness lifecycle.Readiness // one for all: a balancer takes or leaves the whole process
	servers   []*server
	admin     *adminServer     // nil when off
	accessLog *accesslog.Queue // nil when off
	fromFile  bool

	listeners      []net.Listener
	failed         chan error
	stopBackground context.CancelFunc
}

// New builds the servers. It opens no socket, so --check can call it too. The
// process's log goes to stderr, and the access log to stdout.
func New(c *config.Config, version string, stdout, stderr io.Writer) (*App, error) {
	a := &App{
		version:        version,
		began:          time.Now(),
		log:            slog.New(logHandler(c.LogFormat(), stderr)),
		fromFile:       c.FromFile,
		failed:         make(chan error, 1),
		stopBackground: func() {},
	}
	if slices.ContainsFunc(c.Servers, func(s config.Server) bool { return s.AccessLog != config.Off }) {
		a.accessLog = accesslog.NewQueue(stdout, a.log)
	}
	for _, settings := range c.Servers {
		s, err := a.newServer(settings)
		if err != nil {
			a.Close()
			return nil, fmt.Errorf("server %s: %w", settings.Name, err)
		}
		a.servers = append(a.servers, s)
	}
	if address := c.Admin(); address != nil {
		var err error
		if a.admin, err = a.newAdmin(*address); err != nil {
			a.Close()
			return nil, fmt.Errorf("admin endpoint: %w", err)
		}
	}
	a.warn(c)
	return a, nil
}

func logHandler(format config.Format, w io.Writer) slog.Handler {
	if format == config.JSON {
		return slog.NewJSONHandler(w, nil)
	}
	return slog.NewTextHandler(w, nil)
}

// Log returns the process's log.
func (a *App) Log() *slog.Logger { return a.log }

// Start opens every socket, and only then serves on any: a process that cannot
// have all its addresses takes no traffic.
func (a *App) Start() error {
	if err := a.openSockets(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	a.stopBackground = cancel
	var warming sync.WaitGroup
	for _, s := range a.servers {
		s.startBackground(ctx, &a.readiness, &warming) // before any probe can be answered
	}
	for _, s := range a.servers {
		for _, ln := range s.listeners {
			go a.watch(ln, s.serve)
		}
		s.announce()
	}
	if a.admin != nil {
		for _, ln := range a.admin.listeners {
			go a.watch(ln, a.admin.engine.Serve)
		}
		a.admin.announce(a.log)
	}
	go func() {
		// Backends are not waited for: systemd would fail the start, and a restart cannot mend them.
		if warming.Wait(); a.readiness.Phase() == lifecycle.Ready {
			a.notify("READY=1")
		}
	}()
	return nil
}

func (a *App) watch(ln net.Listener, serve func(net.Listener) error) {
	if err := serve(ln); err != nil {
		select {
		case a.failed <- fmt.Errorf("serving on %s: %w", ln.Addr(), err):
		default:
		}
	}
}

// Failed delivers the error of the first listener that stops working.
func (a *App) Failed() <-chan error { return a.failed }

// Drain shuts the servers down side by side, each within its own timeouts, and
// reports those that had to cut work short. The admin endpoint stays up.
func (a *App) Drain() error {
	a.notify("STOPPING=1")
	errs := make([]error, len(a.servers))
	var wg sync.WaitGroup
	for i, s := range a.servers {
		wg.Go(func() {
			if err := s.engine.Shutdown(); err != nil {
				errs[i] = fmt.Errorf("server %s: %w", s.settings.Name, err)
			}
		})
	}
	wg.Wait()
	return errors.Join(errs...)
}

// Close releases what is left, and writes the last of the access log.
func (a *App) Close() {
	a.stopBackground()
	if a.admin != nil {
		a.admin.stop()
	}
	for _, ln := range a.listeners {
		ln.Close() // removes the Unix socket of a server that never ran
	}
	for _, s := range a.servers {
		if s.proxy != nil {
			s.proxy.Close()
		}
	}
	if a.accessLog != nil {
		a.accessLog.Close()
	}
}
