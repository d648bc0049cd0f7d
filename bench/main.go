// Command bench measures fastserve against its peers. Run it through scripts/bench.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/pflag"

	"github.com/fastserve/fastserve/bench/internal/harness"
)

const usage = `Usage: scripts/bench [record] [SECTION... | all] [flags]

With no section, runs compare in quick mode, which takes about two minutes.
"record" runs the sections (all, if none is named) with every peer, and rewrites
their results in bench/recorded, docs/performance.md and docs/charts.
A run that fails is left out and listed, and the exit status is then 1.

Examples:
  scripts/bench --workloads keepalive --peers fastserve,fasthttp --rounds 3 --duration 2s
  scripts/bench --workloads pipelined --peers fastserve --profile
  scripts/bench --workloads keepalive --peers fastserve --command '/path/to/server --port $PORT'
  scripts/bench compare idle --peers fastserve --old /path/to/earlier/build
  scripts/bench http2 http2-idle http2-upload
  scripts/bench record static tls --rounds 5 --duration 1s
`

// plan is what the command line asks for.
type plan struct {
	harness.Options
	sections []harness.Section
	record   bool
}

func main() {
	p, err := parse(os.Args[1:])
	if errors.Is(err, pflag.ErrHelp) {
		return
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "bench: %v (see scripts/bench --help)\n", err)
		os.Exit(2)
	}
	if err := p.run(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parse(args []string) (plan, error) {
	var p plan
	flags := pflag.NewFlagSet("bench", pflag.ContinueOnError)
	flags.SortFlags = false
	flags.BoolVar(&p.Full, "full", false, "every peer, and 7 rounds unless set otherwise, as record does")
	flags.IntVar(&p.Rounds, "rounds", 3, "how often each measurement is repeated")
	flags.DurationVar(&p.Duration, "duration", time.Second, "length of one measurement")
	flags.StringSliceVar(&p.Workloads, "workloads", nil, "only these workloads, by the names in the tables")
	flags.StringSliceVar(&p.Peers, "peers", nil, "only these servers, by the names in the tables")
	flags.StringVar(&p.Command, "command", "", "also measure the server that this shell command starts on 127.0.0.1:$PORT")
	flags.StringVar(&p.Old, "old", "", "also measure this other build of bench/servers/fastserve, named by its full path")
	flags.BoolVar(&p.Profile, "profile", false, "save a CPU profile of each Go server under each workload")
	flags.StringVar(&p.Out, "out", "results", "folder for tables, JSON, charts and profiles, relative to bench/")
	flags.Usage = func() {
		fmt.Print(usage, "\nSections:\n")
		for _, s := range sections {
			fmt.Printf("  %-12s %s\n", s.Name, s.Summary)
		}
		fmt.Print("\nFlags:\n", flags.FlagUsages())
	}
	if err := flags.Parse(args); err != nil {
		return p, err
	}
	names := flags.Args()
	if p.record = len(names) > 0 && names[0] == "record"; p.record {
		names = names[1:]
	}
	p.Full = p.Full || p.record
	if p.Full && !flags.Changed("rounds") {
		p.Rounds = 7 // a shared machine's speed drifts, so more rounds help more than longer ones
	}
	switch {
	case p.Rounds < 1 || p.Duration < 100*time.Millisecond:
		return p, errors.New("--rounds must be at least 1 and --duration at least 100ms")
	case p.record && (len(p.Workloads)+len(p.Peers) > 0 || p.Command != "" || p.Old != "" || p.Profile):
		return p, errors.New("record writes whole sections: leave out --workloads, --peers, --command, --old and --profile")
	case p.Old != "" && !filepath.IsAbs(p.Old):
		return p, errors.New("--old needs a full path")
	}
	return p, p.choose(names)
}

func (p *plan) choose(names []string) error {
	switch {
	case slices.Contains(names, "all"), len(names) == 0 && p.record:
		p.sections = sections
		return nil
	case len(names) == 0:
		names = []string{"compare"}
	}
	for _, name := range names {
		i := slices.IndexFunc(sections, func(s harness.Section) bool { return s.Name == name })
		if i < 0 {
			return fmt.Errorf("there is no section %q", name)
		}
		p.sections = append(p.sections, sections[i])
	}
	return nil
}

// command returns the command line that repeats one section of the plan.
func (p plan) command(s harness.Section) string {
	line := "scripts/bench " + s.Name
	if p.Full {
		line += " --full"
	}
	if len(p.Workloads) > 0 {
		line += " --workloads " + strings.Join(p.Workloads, ",")
	}
	if len(p.Peers) > 0 {
		line += " --peers " + strings.Join(p.Peers, ",")
	}
	if p.Old != "" {
		line += " --old " + p.Old
	}
	return fmt.Sprintf("%s --rounds %d --duration %s", line, p.Rounds, p.Duration)
}

// run runs every section, carrying on after one that fails so that a long run loses only that one.
func (p plan) run() (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	if p.Out, err = filepath.Abs(p.Out); err != nil {
		return err
	}
	if err := os.MkdirAll(p.Out, 0o755); err != nil {
		return err
	}
	env, err := harness.NewEnv(p.Options, os.Stderr)
	if err != nil {
		return err
	}
	defer env.Close()
	for _, s := range p.sections {
		failure := p.runSection(ctx, env, s)
		if ctx.Err() != nil {
			return errors.New("interrupted")
		}
		if failure != nil {
			env.Progress("%s: %v", s.Name, failure)
			err = errors.Join(err, fmt.Errorf("%s: %w", s.Name, failure))
		}
	}
	return err
}

func (p plan) runSection(ctx context.Context, env *harness.Env, s harness.Section) error {
	started := time.Now()
	env.Progress("%s: %s", s.Name, s.Summary)
	report, err := s.Run(ctx, env)
	failures := env.TakeFailures()
	if err = errors.Join(err, ctx.Err()); err != nil {
		return err
	}
	r := result{s.Name, started, env.Machine(ctx), p.command(s), failures, report}
	fmt.Printf("\n%s\n%s\n", r.full(p.Out), harness.Markdown(r.Headline))
	if err := r.save(p.Out); err != nil {
		return err
	}
	env.Progress("%s took %s; results are in %s", s.Name, time.Since(started).Round(time.Second), p.Out)
	if p.record {
		err = r.record(env.Root)
	}
	if len(failures) > 0 {
		err = errors.Join(err, fmt.Errorf("the results leave out %d failed runs, of which the first was %s", len(failures), failures[0]))
	}
	return err
}
