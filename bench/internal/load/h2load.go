package load

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/proc"
)

// cipher is the only one that h2load and wrk offer, so that every server does the same work. It exists only in TLS 1.3.
const cipher = "TLS_AES_128_GCM_SHA256"

// H2load keeps Depth HTTP/2 streams busy on every connection, over TLS. It sends GET requests only.
func H2load(ctx context.Context, job Job) (Result, error) {
	if err := harness.Need("h2load", "nghttp2-client"); err != nil {
		return Result{}, err
	}
	urls := []string{job.URL(job.Request.Path)}
	for _, path := range job.MorePaths {
		urls = append(urls, job.URL(path))
	}
	list := filepath.Join(job.Dir, "urls")
	if err := os.WriteFile(list, []byte(strings.Join(urls, "\n")+"\n"), 0o600); err != nil {
		return Result{}, err
	}
	args := []string{
		"h2load", "--threads", strconv.Itoa(min(job.Threads, job.Connections)), "--clients", strconv.Itoa(job.Connections),
		"--max-concurrent-streams", strconv.Itoa(job.Depth), "--duration", fmt.Sprintf("%dms", job.Duration.Milliseconds()),
		"--tls13-ciphers", cipher, "--input-file", list,
	}
	for _, h := range job.Request.Headers {
		args = append(args, "--header", h)
	}
	// h2load never ends if a connection is still being set up when its time is over.
	ctx, cancel := context.WithTimeout(ctx, job.Duration+3*time.Second)
	defer cancel()
	output, err := proc.Run(ctx, proc.Spec{CPUs: job.CPUs, Args: args})
	if err != nil && ctx.Err() != nil {
		return Result{}, fmt.Errorf("h2load did not end when its time was up: %w", err)
	}
	if err != nil {
		return Result{}, err
	}
	r, err := parseH2load(output)
	r.Elapsed = job.Duration
	return r, err
}

var h2loadCounts = regexp.MustCompile(`(\d+) done, (\d+) succeeded, \d+ failed, (\d+) errored`)

func parseH2load(output string) (Result, error) {
	counts := h2loadCounts.FindStringSubmatch(output)
	if counts == nil || !strings.Contains(output, "Application protocol: h2") || !strings.Contains(output, "Cipher: "+cipher) {
		return Result{}, fmt.Errorf("h2load printed no result for HTTP/2 with %s:\n%s", cipher, output)
	}
	var done, succeeded, errored int64
	_, err := fmt.Sscan(strings.Join(counts[1:], " "), &done, &succeeded, &errored)
	return Result{Requests: done, BadStatus: max(0, done-succeeded-errored), Errors: errored}, err
}
