package scenario

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/peer"
)

// turnLimit, with the chosen duration added, is several times what the slowest run here takes.
const turnLimit = 45 * time.Second

// turns holds each server's runs, by its name and then by round.
type turns[Run any] map[string]map[int]Run

// takeTurns measures each peer once a round. Every other round goes in reverse, so that drift favours no one.
// A run that fails is left out.
func takeTurns[Run any](ctx context.Context, env *harness.Env, peers []peer.Peer, rounds int,
	measure func(context.Context, peer.Peer) (Run, error), describe func(Run) string,
) (turns[Run], error) {
	t, order := turns[Run]{}, slices.Clone(peers)
	for _, p := range peers {
		if err := p.Build(ctx, env); err != nil {
			return nil, err
		}
		t[p.Name] = map[int]Run{}
	}
	for round := range rounds {
		for _, p := range order {
			env.Try(ctx, fmt.Sprintf("%s, round %d", p.Name, round+1), turnLimit+env.Duration, func(ctx context.Context) error {
				r, err := measure(ctx, p)
				if err == nil {
					t[p.Name][round] = r
					env.Progress("%d/%d %-13s %s", round+1, rounds, p.Name, describe(r))
				}
				return err
			})
		}
		slices.Reverse(order)
	}
	return t, ctx.Err()
}

// ratio describes the ratio of one server's figure to another's, or is a dash if there are not two to compare.
func (t turns[Run]) ratio(name, base string, figure func(Run) float64) string {
	if name == base || t[name] == nil || t[base] == nil {
		return "–"
	}
	return harness.FiguresOf(t[name], figure).Over(harness.FiguresOf(t[base], figure))
}

// samples returns every run as a raw measurement of the workload.
func (t turns[Run]) samples(workload string, values func(Run) map[string]float64) []harness.Sample {
	var samples []harness.Sample
	for _, name := range slices.Sorted(maps.Keys(t)) {
		for _, round := range slices.Sorted(maps.Keys(t[name])) {
			samples = append(samples, harness.Sample{
				Labels: map[string]string{"workload": workload, "server": name, "round": strconv.Itoa(round + 1)},
				Values: values(t[name][round]),
			})
		}
	}
	return samples
}
