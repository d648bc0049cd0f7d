package scenario

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
	"github.com/fastserve/fastserve/bench/internal/serve"
)

// The sections that measure HTTP/2 by something other than requests per CPU second.
var (
	HTTP2Idle   = harness.Section{Name: "http2-idle", Summary: "memory of idle cleartext HTTP/2 connections", Run: runHTTP2Idle}
	HTTP2Upload = harness.Section{Name: "http2-upload", Summary: "one HTTP/2 upload across a round trip of 100 ms", Run: runHTTP2Upload}
)

const idleHTTP2Connections = 10_000

func runHTTP2Idle(ctx context.Context, env *harness.Env) (*harness.Report, error) {
	peers := []peer.Peer{peer.Fastserve, peer.H2O, peer.Nginx, peer.NetHTTP}
	sizes, err := takeTurns(env, peers, "bytes per connection", func(p peer.Peer) (float64, error) {
		c, err := measureIdle(ctx, env, p, peer.Setup{HTTP2: true}, idleHTTP2Connections)
		return c.perConnection(), err
	})
	if err != nil {
		return nil, err
	}
	report := &harness.Report{}
	table := harness.Table{Header: []string{"Server", "Bytes per connection", "To h2o", "To nginx"}}
	for _, p := range peer.Choose(peers, env.Peers) {
		size := harness.Summarise(sizes[p.Name])
		table.Add(p.Name, size.Format(harness.Count), sizes.ratio(p.Name, peer.H2O.Name), sizes.ratio(p.Name, peer.Nginx.Name))
		report.Samples = append(report.Samples, sizes.samples(p.Name, "bytes_per_connection")...)
		if p.Name == peer.Fastserve.Name {
			report.Target("Memory per idle cleartext HTTP/2 connection", "at most 2,048 B", size.Format(harness.Count)+" B", size.Median <= 2048)
		}
	}
	report.Tables = []harness.Table{table}
	return report, nil
}

const (
	uploadSize      = 32 << 20
	uploadRoundTrip = 100 * time.Millisecond
	uploadGoal      = 200 // Mbit/s
)

var (
	bufferedUpload = peer.Fastserve.With("--max-body", strconv.Itoa(uploadSize)).As("buffered")
	streamedUpload = peer.Fastserve.With("--stream").As("streamed")
	// HTTP/1.1 has no flow control of its own, so it shows what the relay and the client can carry.
	relayCeiling = streamedUpload.As("HTTP/1.1")
)

func runHTTP2Upload(ctx context.Context, env *harness.Env) (*harness.Report, error) {
	cert, err := peer.NewCertificate(env.Dir)
	if err != nil {
		return nil, err
	}
	peers := []peer.Peer{bufferedUpload, streamedUpload, peer.NetHTTP, relayCeiling}
	speeds, err := takeTurns(env, peers, "Mbit/s", func(p peer.Peer) (float64, error) {
		return measureUpload(ctx, env, p, peer.Setup{Cert: cert, HTTP2: p.Name != relayCeiling.Name})
	})
	if err != nil {
		return nil, err
	}
	report := &harness.Report{}
	table := harness.Table{Header: []string{"Upload of 32 MiB", "Mbit/s", "To net/http"}}
	for _, p := range peer.Choose(peers, env.Peers) {
		speed := harness.Summarise(speeds[p.Name])
		table.Add(p.Name, speed.Format(harness.Count), speeds.ratio(p.Name, peer.NetHTTP.Name))
		report.Samples = append(report.Samples, speeds.samples(p.Name, "megabits_per_second")...)
		if p.Name == bufferedUpload.Name || p.Name == streamedUpload.Name {
			report.Target("One "+p.Name+" upload across 100 ms", fmt.Sprintf("at least %d Mbit/s", uploadGoal),
				speed.Format(harness.Count)+" Mbit/s", speed.Median >= uploadGoal)
		}
	}
	report.Tables = []harness.Table{table}
	return report, nil
}

// measureUpload returns megabits per second, from the start of the request to the end of its reply.
func measureUpload(ctx context.Context, env *harness.Env, p peer.Peer, setup peer.Setup) (float64, error) {
	server, err := p.Start(ctx, env, setup)
	if err != nil {
		return 0, err
	}
	defer server.Stop()
	relay, err := load.StartRelay(server.Addr, uploadRoundTrip)
	if err != nil {
		return 0, err
	}
	defer relay.Close()
	e := load.Endpoint{Addr: relay.Addr, TLS: setup.Cert.Client(), HTTP2: setup.HTTP2, Timeout: transferTimeout}
	client := e.Client()
	defer client.CloseIdleConnections()
	// One byte goes first, to pay for the handshake.
	if err := postCounted(client, e, []byte{0}); err != nil {
		return 0, err
	}
	body := make([]byte, uploadSize)
	began := time.Now()
	err = postCounted(client, e, body)
	return uploadSize * 8 / 1e6 / time.Since(began).Seconds(), err
}

// postCounted uploads a body and checks that the server counted all of it.
func postCounted(client *http.Client, e load.Endpoint, body []byte) error {
	resp, err := client.Post(e.URL("/upload"), serve.Binary, bytes.NewReader(body))
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	counted, err := io.ReadAll(resp.Body)
	if err == nil && string(counted) != strconv.Itoa(len(body)) {
		err = fmt.Errorf("sent %d bytes, and got status %d with %.80q", len(body), resp.StatusCode, counted)
	}
	return err
}
