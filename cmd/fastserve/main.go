// Command fastserve serves files, proxies to backends or answers demo routes,
// and keeps answering under overload. Run fastserve --help for its flags.
package main

import (
	"fmt"
	"os"
	"runtime"
	"strings"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/app"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/config"
)

const (
	exitOK       = 0
	exitFailure  = 1 // could not serve, or the drain cut work short
	exitSettings = 2 // starting again with the same settings would not help
)

func main() { os.Exit(run()) }

func run() int {
	inv, err := config.Parse(os.Args[1:], os.Environ())
	switch {
	case err != nil:
		return fail(exitSettings, err)
	case inv.Help:
		fmt.Print(config.Help())
		return exitOK
	case inv.Version:
		fmt.Printf("fastserve %s %s %s/%s\n", version(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
		return exitOK
	}

	settings, err := inv.Load()
	if err != nil {
		return fail(exitSettings, err)
	}
	a, err := app.New(settings, version(), os.Stdout, os.Stderr)
	if err != nil {
		return fail(exitSettings, err)
	}
	defer a.Close()
	if !inv.Check {
		return serve(a, inv)
	}
	if err := settings.WriteYAML(os.Stdout); err != nil {
		return fail(exitFailure, err)
	}
	return exitOK
}

func fail(code int, err error) int {
	for line := range strings.SplitSeq(err.Error(), "\n") {
		fmt.Fprintln(os.Stderr, "fastserve:", line)
	}
	return code
}
