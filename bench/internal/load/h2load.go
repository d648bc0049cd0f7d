package load

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/proc"
)

// H2load keeps Depth HTTP/2 streams busy on every connection. It sends GET requests only.
func H2load(ctx context.Context, job Job) (Result, error) {
	if err := harness.Need("h2load", "nghttp2-client"); err != nil {
		return Result{}, err
	}
	output, err := proc.Run(ctx, proc.Spec{CPUs: job.CPUs, Args: []string{
		"h2load", "--threads", strconv.Itoa(min(job.Threads, job.Connections)), "--clients", strconv.Itoa(job.Connections),
		"--max-concurrent-streams", strconv.Itoa(job.Depth), "--duration", fmt.Sprintf("%dms", job.Duration.Milliseconds()),
		job.URL(job.Request.Path),
	}})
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
	if counts == nil || !strings.Contains(output, "Application protocol: h2") {
		return Result{}, fmt.Errorf("h2load printed no result for HTTP/2:\n%s", output)
	}
	var done, succeeded, errored int64
	_, err := fmt.Sscan(strings.Join(counts[1:], " "), &done, &succeeded, &errored)
	return Result{Requests: done, BadStatus: max(0, done-succeeded-errored), Errors: errored}, err
}
