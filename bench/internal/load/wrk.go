package load

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/proc"
)

// Job is one run of a load generator.
type Job struct {
	Endpoint
	Request     Request
	MorePaths   []string // for H2load: paths that take turns with the request's own
	Connections int
	Depth       int // requests in flight on each connection: pipelined, or HTTP/2 streams
	Rate        int // requests per second, for Paced
	Duration    time.Duration
	Threads     int
	CPUs        proc.CPUs
	Dir         string // for the generator's files
}

// Result is what a load generator saw.
type Result struct {
	Requests  int64 // replies, of any status
	BadStatus int64 // replies that were not a success
	Errors    int64 // failed connects, reads and writes, and timeouts
	Elapsed   time.Duration
	P50, P99  time.Duration // 0 if the generator cannot tell
}

// wrkScript sends the bytes in a file, in which wrk counts the pipelined requests itself.
// It replaces wrk.format, which is called once, because a request function would run for every write.
const wrkScript = `
init = function(args)
	local bytes = io.open(args[1], "rb"):read("*a")
	wrk.format = function() return bytes end
end
done = function(s, latency)
	local e = s.errors
	print(string.format("result %d %d %d %.0f %.0f %.0f", s.requests, e.status, e.connect + e.read + e.write + e.timeout,
		s.duration * 1000, latency:percentile(50) * 1000, latency:percentile(99) * 1000)) -- nanoseconds
end
`

// wrkTLS is a configuration for OpenSSL, since wrk has no flag for the cipher. Left to choose,
// nginx would use AES-256 where Go uses AES-128.
const wrkTLS = `
openssl_conf = init
[init]
ssl_conf = ssl
[ssl]
system_default = client
[client]
MinProtocol = TLSv1.3
Ciphersuites = ` + cipher + "\n"

// Wrk keeps every connection busy with wrk.
func Wrk(ctx context.Context, job Job) (Result, error) {
	if err := harness.Need("wrk", "wrk"); err != nil {
		return Result{}, err
	}
	script, request, openssl := filepath.Join(job.Dir, "wrk.lua"), filepath.Join(job.Dir, "request"), filepath.Join(job.Dir, "openssl.cnf")
	if err := errors.Join(
		os.WriteFile(script, []byte(wrkScript), 0o600),
		os.WriteFile(request, bytes.Repeat(job.Request.Bytes(), job.Depth), 0o600),
		os.WriteFile(openssl, []byte(wrkTLS), 0o600),
	); err != nil {
		return Result{}, err
	}
	wrk, err := proc.Start(ctx, proc.Spec{CPUs: job.CPUs, Env: []string{"OPENSSL_CONF=" + openssl}, Args: []string{
		"wrk", "--threads", strconv.Itoa(min(job.Threads, job.Connections)), "--connections", strconv.Itoa(job.Connections),
		"--duration", strconv.Itoa(int(math.Ceil(job.Duration.Seconds()))), "--timeout", "5",
		"--script", script, job.URL("/"), "--", request,
	}})
	if err != nil {
		return Result{}, err
	}
	if job.Duration%time.Second != 0 {
		// wrk takes whole seconds, but reports as usual when it is interrupted.
		defer time.AfterFunc(job.Duration, func() { wrk.Signal(syscall.SIGINT) }).Stop()
	}
	if err := wrk.Wait(); err != nil {
		return Result{}, err
	}
	r, err := parseWrk(wrk.Output())
	if job.Depth > 1 {
		r.P50, r.P99 = 0, 0 // wrk times whole batches, then corrects them as if they were single requests
	}
	return r, err
}

func parseWrk(output string) (Result, error) {
	var r Result
	_, line, _ := strings.Cut(output, "\nresult ")
	if _, err := fmt.Sscan(line, &r.Requests, &r.BadStatus, &r.Errors, &r.Elapsed, &r.P50, &r.P99); err != nil {
		return r, fmt.Errorf("wrk printed no result: %w\n%s", err, output)
	}
	return r, nil
}
