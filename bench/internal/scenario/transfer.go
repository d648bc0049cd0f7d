package scenario

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
)

// Transfer measures streamed bodies that are far larger than any buffer.
var Transfer = harness.Section{Name: "transfer", Summary: "a 1 GiB upload and download: speed and added memory", Run: runTransfer}

const (
	transferSize    = 1 << 30
	transferChunk   = 1 << 20 // large, so that the client is not the bottleneck
	transferTimeout = 2 * time.Minute
)

var transferPeers = []peer.Peer{peer.Fastserve.With("--stream"), peer.Fasthttp.With("--stream", "--buffer", "65536")}

type direction struct {
	name string
	move func(*load.Conn) error
}

type transferRun struct {
	elapsed, cpu time.Duration
	added        int64 // the peak resident size, less the size before
}

func (r transferRun) speed() float64 { return transferSize / (1 << 20) / r.elapsed.Seconds() }

func runTransfer(ctx context.Context, env *harness.Env) (*harness.Report, error) {
	rounds := 2 * env.Rounds // a transfer lasts well under a second, so each is noisy
	table := harness.Table{Header: []string{"1 GiB", "Server", "MiB per second", "Ratio of fastserve to it", "Server CPU", "Memory added"}}
	for _, d := range []direction{{"upload", upload}, {"download", download}} {
		all, err := takeTurns(ctx, env, transferPeers, rounds,
			func(ctx context.Context, p peer.Peer) (transferRun, error) {
				return measureTransfer(ctx, env, p, peer.Setup{}, d)
			},
			func(r transferRun) string { return d.name + " at " + harness.Count(r.speed()) + " MiB/s" })
		if err != nil {
			return nil, err
		}
		for _, p := range transferPeers {
			runs := all[p.Name]
			cpu := harness.FiguresOf(runs, func(r transferRun) float64 { return float64(r.cpu) })
			table.Add(d.name, p.Name, harness.FiguresOf(runs, transferRun.speed).Format(harness.Count),
				all.ratio(peer.Fastserve.Name, p.Name, transferRun.speed),
				cpu.FormatMedian(func(ns float64) string { return harness.Latency(time.Duration(ns)) }),
				harness.FiguresOf(runs, func(r transferRun) float64 { return float64(r.added) }).Format(harness.MiB))
		}
	}
	return &harness.Report{Tables: []harness.Table{table}}, nil
}

func measureTransfer(ctx context.Context, env *harness.Env, p peer.Peer, setup peer.Setup, d direction) (r transferRun, err error) {
	server, err := p.Start(ctx, env, setup)
	if err != nil {
		return r, err
	}
	defer server.Stop()
	conn, err := load.Endpoint{Addr: server.Addr, Timeout: transferTimeout}.Dial()
	if err != nil {
		return r, err
	}
	defer conn.Close()
	if _, err := conn.Do(load.Plaintext); err != nil {
		return r, err
	}
	before, err := server.RSS()
	if err != nil {
		return r, err
	}
	r.cpu, err = server.CPUDuring(func() error {
		defer func(began time.Time) { r.elapsed = time.Since(began) }(time.Now())
		return d.move(conn)
	})
	if err != nil {
		return r, err
	}
	peak, err := server.PeakRSS()
	r.added = max(0, peak-before)
	return r, err
}

func upload(conn *load.Conn) error {
	if err := conn.Send(fmt.Appendf(nil, "POST /upload HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n", transferSize)); err != nil {
		return err
	}
	chunk := make([]byte, transferChunk)
	for range transferSize / transferChunk {
		if _, err := conn.Write(chunk); err != nil {
			return err
		}
	}
	reply, err := conn.Receive()
	if err == nil && reply.Body != strconv.Itoa(transferSize) {
		err = fmt.Errorf("status %d, and the server counted %q bytes", reply.Status, reply.Body)
	}
	return err
}

func download(conn *load.Conn) error { return downloadAfter(conn, 0) }

func downloadAfter(conn *load.Conn, pause time.Duration) error {
	if err := conn.Send(load.Request{Path: fmt.Sprint("/download?bytes=", transferSize)}.Bytes()); err != nil {
		return err
	}
	time.Sleep(pause)
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	// The wrapper hides Discard's ReadFrom, which would ignore the buffer.
	n, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, resp.Body, make([]byte, transferChunk))
	if err == nil && n != transferSize {
		err = fmt.Errorf("status %d with %d bytes", resp.StatusCode, n)
	}
	return err
}
