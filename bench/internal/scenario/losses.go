package scenario

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
	"github.com/fastserve/fastserve/bench/internal/stdroutes"
)

// Losses counts the requests that clients lose where servers usually lose some.
var Losses = harness.Section{
	Name: "losses", Summary: "failed requests at the connection ceiling, on SIGTERM and behind a backend that closes idle connections", Run: runLosses,
}

const backendIdleTimeout = 20 * time.Millisecond

var lossCases = []struct {
	name string
	run  func(context.Context, *harness.Env) (load.Tally, error)
}{
	{"256 busy clients, `max_connections` 64", beyondCeiling},
	{"SIGTERM under 128 busy clients", terminateUnderLoad},
	{"Proxied GET, about when the backend closes", closingBackend(load.Plaintext, aboutTheTimeout)},
	{"Proxied POST, after the backend closed", closingBackend(load.Echo("once"), afterTheTimeout)},
	{"Proxied POST, about when the backend closes", closingBackend(load.Echo("once"), aboutTheTimeout)},
}

func aboutTheTimeout() time.Duration { return backendIdleTimeout/2 + rand.N(backendIdleTimeout) }
func afterTheTimeout() time.Duration { return 3 * backendIdleTimeout }

func runLosses(ctx context.Context, env *harness.Env) (*harness.Report, error) {
	report := &harness.Report{}
	table := harness.Table{Header: []string{
		"Case", "Succeeded", "Slowest", "Error status", "Lost on an open connection", "New connection reset", "New connection refused",
	}}
	for _, c := range lossCases {
		env.Progress("losses: %s", c.name)
		t, err := c.run(ctx, env)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", c.name, err)
		}
		table.Add(c.name, count(t.OK), harness.Latency(t.Slowest), count(t.Wrong), count(t.FailedOpen), count(t.FailedNew), count(t.Refused))
		if t.Wrong+t.FailedOpen > 0 {
			env.Progress("losses: for example, %v", t.Example)
		}
	}
	report.Tables = []harness.Table{table}
	return report, nil
}

func count(n int64) string { return harness.Count(float64(n)) }

// loadCommand starts the fastserve command and runs the clients against it for four times the chosen duration.
func loadCommand(ctx context.Context, env *harness.Env, clients load.Clients, args ...string) (load.Tally, error) {
	server, err := env.Serve(ctx, peer.CommandPackage, args...)
	if err != nil {
		return load.Tally{}, err
	}
	defer server.Stop()
	clients.Addr = server.Addr
	stop := clients.Start(ctx)
	err = harness.Sleep(ctx, 4*env.Duration)
	return stop(), err
}

func beyondCeiling(ctx context.Context, env *harness.Env) (load.Tally, error) {
	return loadCommand(ctx, env, load.Clients{Count: 256, Request: load.Plaintext}, "--max-connections", "64")
}

// closingBackend proxies to a backend that closes idle connections without a Keep-Alive header to warn of it.
// One client keeps the pool at one connection, so that its pauses are that connection's idle times.
func closingBackend(request load.Request, pause func() time.Duration) func(context.Context, *harness.Env) (load.Tally, error) {
	return func(ctx context.Context, env *harness.Env) (load.Tally, error) {
		backend := httptest.NewUnstartedServer(http.HandlerFunc(stdroutes.Handler))
		backend.Config.IdleTimeout = backendIdleTimeout
		backend.Start()
		defer backend.Close()
		return loadCommand(ctx, env, load.Clients{Count: 1, Request: request, Pause: pause}, "--proxy", backend.URL)
	}
}

func terminateUnderLoad(ctx context.Context, env *harness.Env) (sum load.Tally, err error) {
	for range env.Rounds {
		t, err := terminateOnce(ctx, env)
		if err != nil {
			return sum, err
		}
		sum.Add(t)
	}
	return sum, nil
}

// terminateOnce has clients in every state when the signal comes: between requests, in a handler and connecting.
func terminateOnce(ctx context.Context, env *harness.Env) (sum load.Tally, err error) {
	server, err := env.Serve(ctx, peer.CommandPackage)
	if err != nil {
		return sum, err
	}
	defer server.Stop()
	at := load.Endpoint{Addr: server.Addr}
	stops := []func() load.Tally{
		load.Clients{Endpoint: at, Count: 64, Request: load.Plaintext}.Start(ctx),
		load.Clients{Endpoint: at, Count: 48, Request: load.Sleep(20)}.Start(ctx),
		load.Clients{Endpoint: at, Count: 16, Request: load.Plaintext.Closing()}.Start(ctx),
	}
	if err = harness.Sleep(ctx, env.Duration/2); err == nil {
		err = server.Terminate(10 * time.Second)
	}
	for _, stop := range stops {
		sum.Add(stop())
	}
	return sum, err
}
