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

// HTTP2Upload measures how far flow control holds back an upload from a distant client.
var HTTP2Upload = harness.Section{Name: "http2-upload", Summary: "one HTTP/2 upload across a round trip of 100 ms", Run: runHTTP2Upload}

const (
	uploadSize      = 32 << 20
	uploadRoundTrip = 100 * time.Millisecond
)

var (
	bufferedUpload = peer.Fastserve.With("--max-body", strconv.Itoa(uploadSize)).As("fastserve-buffered")
	streamedUpload = peer.Fastserve.With("--stream").As("fastserve-streamed")
	// HTTP/1.1 has no flow control of its own, so it shows what the relay and the client can carry.
	relayCeiling = streamedUpload.As("HTTP/1.1")
)

func runHTTP2Upload(ctx context.Context, env *harness.Env) (*harness.Report, error) {
	cert, err := peer.NewCertificate(env.Dir)
	if err != nil {
		return nil, err
	}
	peers := []peer.Peer{bufferedUpload, streamedUpload, peer.NetHTTP, relayCeiling}
	if err := peer.CheckNames(peers, env.Peers); err != nil {
		return nil, err
	}
	peers = peer.Choose(peers, env.Peers)
	speeds, err := takeTurns(ctx, env, peers, env.Rounds, func(ctx context.Context, p peer.Peer) (float64, error) {
		return measureUpload(ctx, env, p, peer.Setup{Cert: cert, HTTP2: p.Name != relayCeiling.Name})
	}, func(speed float64) string { return harness.Count(speed) + " Mbit/s" })
	if err != nil {
		return nil, err
	}
	itself := func(speed float64) float64 { return speed }
	table := harness.Table{Header: []string{"Upload of 32 MiB", "Mbit/s", "Ratio to net/http (higher is better)"}}
	for _, p := range peers {
		table.Add(p.Name, harness.Figures(speeds[p.Name]).Format(harness.Count), speeds.ratio(p.Name, peer.NetHTTP.Name, itself))
	}
	samples := speeds.samples("upload", func(speed float64) map[string]float64 { return map[string]float64{"megabits_per_second": speed} })
	return &harness.Report{Tables: []harness.Table{table}, Samples: samples}, nil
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
