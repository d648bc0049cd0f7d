package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/app"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/config"
)

// serve runs a until it is told to stop, and returns the exit code.
func serve(a *app.App, inv *config.Invocation) int {
	stop, hangUp := make(chan os.Signal, 2), make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM, os.Interrupt)
	signal.Notify(hangUp, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // a log's reader that dies must not take the server along

	if err := a.Start(); err != nil {
		return fail(exitFailure, err)
	}
	a.Log().Info("started", "version", version(), "pid", os.Getpid())
	for {
		select {
		case <-hangUp:
			reload(a, inv)
		case sig := <-stop:
			a.Log().Info("draining; a second signal exits at once", "signal", sig.String())
			return drain(a, stop)
		case err := <-a.Failed():
			a.Log().Error("a listener failed; draining", "error", err)
			drain(a, stop)
			return exitFailure
		}
	}
}

func reload(a *app.App, inv *config.Invocation) {
	settings, err := inv.Load()
	if err == nil {
		err = a.Reload(settings)
	}
	if err != nil {
		a.Log().Error("reload failed; keeping the old settings", "error", err)
		return
	}
	a.Log().Info("reloaded")
}

func drain(a *app.App, stop <-chan os.Signal) int {
	go func() {
		// No log line comes first: a blocked stderr may be why the drain hangs.
		sig, _ := (<-stop).(syscall.Signal)
		os.Exit(128 + int(sig)) // as a shell reports death by that signal
	}()
	if err := a.Drain(); err != nil {
		a.Log().Error("stopped with work unfinished", "error", err)
		return exitFailure
	}
	a.Log().Info("stopped")
	return exitOK
}
