package scenario

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
)

// ProxySlow measures what slow clients leave of a backend that has few workers.
var ProxySlow = harness.Section{
	Name: "proxy-slow", Summary: "100 slow uploaders and 100 slow downloaders in front of two sync workers, against nginx", Run: runProxySlow,
}

const (
	slowClients = 100 // in each direction
	// Each moves slowStep bytes in every slowPause, which is 5 KB/s.
	slowStep, slowPause = 500, 100 * time.Millisecond
	slowUpload          = 1 << 20
	slowHeadStart       = 64 << 10 // sent at once, so that no proxy has the body in its first buffer
	slowDownload        = 8 << 20  // more than the sockets on its way can hold
	otherClients        = 8
)

var proxies = []peer.Peer{peer.Proxy, peer.Nginx}

// slowRun is the other clients' requests per second.
type slowRun struct{ alone, beside float64 }

func runProxySlow(ctx context.Context, env *harness.Env) (*harness.Report, error) {
	runs, err := takeTurns(ctx, env, proxies, env.Rounds,
		func(ctx context.Context, p peer.Peer) (slowRun, error) { return measureSlow(ctx, env, p) },
		func(r slowRun) string {
			return harness.Count(r.alone) + " alone, " + harness.Count(r.beside) + " beside slow clients"
		})
	if err != nil {
		return nil, err
	}
	alone, beside := func(r slowRun) float64 { return r.alone }, func(r slowRun) float64 { return r.beside }
	table := harness.Table{
		Caption: "Requests per second that other clients get from gunicorn's two sync workers. Higher is better.",
		Header:  []string{"Proxy", "Alone", "Beside 200 slow clients", "Ratio to nginx beside them"},
	}
	for _, p := range proxies {
		table.Add(p.Name, harness.FiguresOf(runs[p.Name], alone).Format(harness.Count),
			harness.FiguresOf(runs[p.Name], beside).Format(harness.Count), runs.ratio(p.Name, peer.Nginx.Name, beside))
	}
	samples := runs.samples("slow clients", func(r slowRun) map[string]float64 {
		return map[string]float64{"alone_per_second": r.alone, "beside_per_second": r.beside}
	})
	return &harness.Report{Tables: []harness.Table{table}, Samples: samples}, nil
}

func measureSlow(ctx context.Context, env *harness.Env, p peer.Peer) (r slowRun, err error) {
	backend, err := peer.Gunicorn.Start(ctx, env, peer.Setup{CPUs: env.ClientCPUs})
	if err != nil {
		return r, err
	}
	defer backend.Stop()
	proxy, err := p.Start(ctx, env, peer.Setup{Backend: backend.Addr})
	if err != nil {
		return r, err
	}
	defer proxy.Stop()
	at := load.Endpoint{Addr: proxy.Addr, Timeout: 30 * time.Second}
	if r.alone, err = othersRate(ctx, env, at); err != nil {
		return r, err
	}
	stop, err := startSlowClients(ctx, at)
	if err == nil {
		r.beside, err = othersRate(ctx, env, at)
	}
	return r, errors.Join(err, stop())
}

// othersRate fails if a request does.
func othersRate(ctx context.Context, env *harness.Env, at load.Endpoint) (float64, error) {
	if err := at.Check(load.Plaintext, otherClients); err != nil { // which waits for the workers to be free
		return 0, err
	}
	began := time.Now()
	stop := load.Clients{Endpoint: at, Count: otherClients, Request: load.Plaintext}.Start(ctx)
	err := harness.Sleep(ctx, env.Duration)
	tally := stop()
	return float64(tally.OK) / time.Since(began).Seconds(), errors.Join(err, tally.Example)
}

// startSlowClients returns once each download has begun. stop, which must be called even
// after an error, fails if the proxy has dropped a client.
func startSlowClients(ctx context.Context, at load.Endpoint) (stop func() error, err error) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	failures := make([]error, 2*slowClients)
	stop = func() error {
		cancel()
		running.Wait()
		return cmp.Or(failures...)
	}
	for i := range failures {
		conn, err := at.Dial()
		if err != nil {
			return stop, err
		}
		begin, step := beginSlowUpload, conn.Write
		if i >= slowClients {
			begin, step = beginSlowDownload, conn.Read
		}
		if err := begin(conn); err != nil {
			conn.Reset()
			return stop, err
		}
		running.Go(func() {
			defer conn.Reset()
			for buf := make([]byte, slowStep); failures[i] == nil && harness.Sleep(ctx, slowPause) == nil; {
				_ = conn.SetDeadline(time.Now().Add(at.Timeout)) // the step fails too if this does
				_, failures[i] = step(buf)
			}
		})
	}
	return stop, nil
}

func beginSlowUpload(conn *load.Conn) error {
	head := fmt.Appendf(nil, "POST /upload HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n", slowUpload)
	return conn.Send(append(head, make([]byte, slowHeadStart)...))
}

func beginSlowDownload(conn *load.Conn) error {
	if err := conn.Send(load.Request{Path: fmt.Sprint("/download?bytes=", slowDownload)}.Bytes()); err != nil {
		return err
	}
	const want = "HTTP/1.1 200"
	got := make([]byte, len(want))
	_, err := io.ReadFull(conn, got)
	if err == nil && string(got) != want {
		err = fmt.Errorf("a download began with %q", got)
	}
	return err
}
