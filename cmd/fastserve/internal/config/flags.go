package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/pflag"
)

// Invocation is what the command was started with.
type Invocation struct {
	Help, Version, Check bool
	File                 string // empty for none

	emptyFile bool                // --config was given, with nothing
	flags     map[string][]string // by name, each use in order
	variables map[string]string   // FASTSERVE_* only
}

// Parse reads the arguments, without the program's name, and an environment in
// the form of os.Environ. Values are not checked until Load.
func Parse(args, environ []string) (*Invocation, error) {
	inv := &Invocation{flags: map[string][]string{}, variables: map[string]string{}}
	for _, pair := range environ {
		if name, value, _ := strings.Cut(pair, "="); strings.HasPrefix(name, envPrefix) {
			inv.variables[name] = value
		}
	}
	fs := inv.flagSet()
	if err := fs.Parse(args); err != nil {
		return nil, explainFlagError(fs, err)
	}
	if fs.NArg() > 0 {
		return nil, fmt.Errorf("unexpected argument %q; a directory goes after --root, a URL after --proxy, and a switch is turned off like --h2c=false", fs.Arg(0))
	}
	inv.emptyFile = fs.Changed("config") && inv.File == ""
	return inv, nil
}

func (inv *Invocation) flagSet() *pflag.FlagSet {
	fs := pflag.NewFlagSet("fastserve", pflag.ContinueOnError)
	fs.SetOutput(io.Discard)
	fs.BoolVarP(&inv.Help, "help", "h", false, "")
	fs.BoolVar(&inv.Version, "version", false, "")
	fs.BoolVar(&inv.Check, "check", false, "")
	fs.StringVar(&inv.File, "config", inv.variables[configVariable], "")
	for _, s := range settings {
		record := func(text string) error {
			inv.flags[s.flag] = append(inv.flags[s.flag], text)
			return nil
		}
		if s.bind(&Server{}).traits().placeholder == "" {
			fs.BoolFunc(s.flag, "", record)
		} else {
			fs.Func(s.flag, "", record)
		}
	}
	return fs
}

func explainFlagError(fs *pflag.FlagSet, err error) error {
	unknown, ok := errors.AsType[*pflag.NotExistError](err)
	if !ok {
		return err
	}
	var names []string
	fs.VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
	// A long flag with one dash, as Go's own tools take it, reads as shorthands.
	typed, _, _ := strings.Cut(cmp.Or(unknown.GetSpecifiedShortnames(), unknown.GetSpecifiedName()), "=")
	if match, ok := closestFlag(typed, names); ok && match == "listen" {
		return fmt.Errorf("%w; did you mean --listen? It takes 127.0.0.1:8080 for this machine only, or :8080 for every interface", err)
	} else if ok {
		return fmt.Errorf("%w; did you mean --%s?", err, match)
	}
	return fmt.Errorf("%w; fastserve --help lists the flags", err)
}
