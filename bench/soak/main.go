// Command soak runs good and rude traffic against fastserve with every limit on. It fails
// unless memory, descriptors and goroutines stay flat and no reply is lost. Run it through scripts/soak.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"

	"github.com/spf13/pflag"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/proc"
)

const (
	samples     = 120
	minDuration = 10 * time.Second // in less, no timeout would come round twice
)

func main() {
	duration := pflag.Duration("duration", 10*time.Minute, "how long the traffic runs")
	procs := pflag.Int("gomaxprocs", 0, "the server's GOMAXPROCS, and so its number of loops (default: Go's choice)")
	seed := pflag.Uint64("seed", 1, "seed of the clients' choices")
	out := pflag.String("out", "results", "folder for the chart, relative to bench/")
	pflag.Parse()
	if *duration < minDuration || *procs < 0 || pflag.NArg() > 0 {
		fmt.Fprintf(os.Stderr, "soak: want only flags, a --duration of at least %s and no negative --gomaxprocs\n", minDuration)
		os.Exit(2)
	}
	if err := run(*duration, *procs, *seed, *out); err != nil {
		fmt.Fprintln(os.Stderr, "soak:", err)
		os.Exit(1)
	}
}

func run(duration time.Duration, procs int, seed uint64, out string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	env, err := harness.NewEnv(harness.Options{}, os.Stderr)
	if err != nil {
		return err
	}
	defer env.Close()
	if err := proc.PinSelf(env.AllCPUs()); err != nil { // nothing is timed, and races need every CPU
		return err
	}
	s, err := startServer(ctx, env, procs)
	if err != nil {
		return err
	}
	defer s.Stop()
	report, err := soak(ctx, env, s, duration, seed)
	if ctx.Err() != nil {
		return errors.New("interrupted")
	} else if err != nil {
		return fmt.Errorf("%w\n%s", err, s.Output())
	}
	fmt.Print("\n", harness.Markdown(report.Tables))
	if err := os.MkdirAll(out, 0o755); err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(out, "soak.svg"), report.Figure.SVG(), 0o644); err != nil {
		return err
	}
	for _, f := range report.failed {
		err = errors.Join(err, fmt.Errorf("%s: %s, want %s", f.name, f.got, f.want))
	}
	return err
}

func soak(ctx context.Context, env *harness.Env, s *server, duration time.Duration, seed uint64) (*verdict, error) {
	before, err := s.usage()
	if err != nil {
		return nil, err
	}
	traffic := startTraffic(ctx, env, s.endpoints, seed)
	defer traffic.stop()
	var history []usage
	for began := time.Now(); len(history) < samples; {
		if err := harness.Sleep(ctx, time.Until(began.Add(duration/samples*time.Duration(len(history)+1)))); err != nil {
			return nil, err
		}
		u, err := s.usage()
		if err != nil {
			return nil, err
		}
		if history = append(history, u); len(history)%(samples/20) == 0 {
			env.Progress("%s; %s", u, traffic)
		}
	}
	traffic.stop()
	env.Progress("the traffic has stopped; waiting for the server to give back what it holds")
	after, err := s.awaitRest(ctx, before)
	if err != nil {
		return nil, err
	}
	events, err := s.events()
	if err != nil {
		return nil, err
	}
	report := judge(before, history, after, duration)
	bothProtocols := 0 < traffic.overHTTP2.Load() && traffic.overHTTP2.Load() < traffic.answered.Load()
	report.check("Replies", "none lost or wrong", traffic.String(), traffic.lost.Load() == 0 && bothProtocols)
	report.Tables = append(report.Tables, events)
	return report, s.Terminate(10 * time.Second)
}
