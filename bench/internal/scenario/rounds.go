package scenario

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/peer"
)

// figures holds one figure for each round, by the server's name.
type figures map[string][]float64

// takeTurns measures each peer once a round. Every other round goes in reverse, so that drift favours no one.
func takeTurns(env *harness.Env, known []peer.Peer, unit string, measure func(peer.Peer) (float64, error)) (figures, error) {
	if err := peer.CheckNames(known, env.Peers); err != nil {
		return nil, err
	}
	f, order := figures{}, peer.Choose(known, env.Peers)
	for round := range env.Rounds {
		for _, p := range order {
			v, err := measure(p)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", p.Name, err)
			}
			f[p.Name] = append(f[p.Name], v)
			env.Progress("%d/%d %-10s %9s %s", round+1, env.Rounds, p.Name, harness.Count(v), unit)
		}
		slices.Reverse(order)
	}
	return f, nil
}

// ratio formats the spread of the ratios within each round, or a dash if base did not run.
func (f figures) ratio(name, base string) string {
	if len(f[base]) == 0 {
		return "–"
	}
	var ratios []float64
	for round, v := range f[name] {
		ratios = append(ratios, v/f[base][round])
	}
	return harness.Summarise(ratios).Format(harness.Ratio)
}

// samples returns one server's figures as raw measurements of the given name.
func (f figures) samples(name, key string) []harness.Sample {
	var samples []harness.Sample
	for round, v := range f[name] {
		samples = append(samples, harness.Sample{
			Labels: map[string]string{"server": name, "round": strconv.Itoa(round + 1)},
			Values: map[string]float64{key: v},
		})
	}
	return samples
}
