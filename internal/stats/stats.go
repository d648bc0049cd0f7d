// Package stats counts what a server does and exposes it as metrics.
//
// Each event loop counts in a Shard of its own, and the shards are summed when
// the metrics are read, so that requests on different loops share no cache line.
package stats

import (
	"sync/atomic"
	"time"
)

// A Reason says why a connection closed.
type Reason uint8

// The reasons. None is for a connection that stays open.
const (
	None Reason = iota
	Client
	Handler
	Hijacked
	IdleTimeout
	ReadTimeout
	WriteTimeout
	Memory
	MaxAge
	MaxRequests
	Evicted
	Pressure
	Refused
	Rejected
	ProtocolError
	HandshakeError
	Error
	Shutdown
	Forced
	reasons
)

var reasonNames = [reasons]string{
	Client: "client", Handler: "handler", Hijacked: "hijacked",
	IdleTimeout: "idle_timeout", ReadTimeout: "read_timeout", WriteTimeout: "write_timeout", Memory: "memory",
	MaxAge: "max_age", MaxRequests: "max_request_count", Evicted: "evicted", Pressure: "pressure",
	Refused: "refused", Rejected: "rejected", ProtocolError: "protocol_error", HandshakeError: "tls_handshake",
	Error: "error", Shutdown: "shutdown", Forced: "shutdown_deadline",
}

// A Refusal says why a request got the overload reply.
type Refusal uint8

// The refusals.
const (
	OverLimit Refusal = iota
	TooLate
	OverBudget
	refusals
)

var refusalNames = [refusals]string{"limit", "queue_delay", "memory"}

func (r Refusal) String() string { return refusalNames[r] }

// errorCodes are the statuses of protocol errors. Any other counts as the first.
var errorCodes = [...]int{400, 408, 413, 414, 431, 501, 505}

// bounds are the upper bounds of the histograms' buckets.
var bounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond,
	10 * time.Millisecond, 25 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2500 * time.Millisecond, 5 * time.Second, 10 * time.Second, time.Minute,
}

// A Shard is one loop's counters.
type Shard struct {
	Running atomic.Int64 // handlers, now

	replies        [5]atomic.Uint64 // by status class
	handler, delay histogram

	Accepted, Pauses, Panics, Streams atomic.Uint64
	HTTP2                             atomic.Int64 // connections, now
	Closed                            [reasons]atomic.Uint64
	Refused                           [refusals]atomic.Uint64
	errors                            [len(errorCodes)]atomic.Uint64

	_ [128]byte // keeps the next shard off this one's cache lines
}

// ProtocolError counts a request that was answered with an error status.
func (s *Shard) ProtocolError(status int) {
	at := 0
	for i, code := range errorCodes {
		if code == status {
			at = i
		}
	}
	s.errors[at].Add(1)
}

type histogram struct {
	sum     atomic.Uint64 // in microseconds: nanoseconds could overflow within days
	buckets [len(bounds) + 1]atomic.Uint64
}

// A Tally gathers like observations, as those of pipelined requests mostly are,
// and adds them to a shard together. It belongs to one goroutine at a time.
type Tally struct {
	Shard *Shard

	class, replies int
	handler, delay run
}

// A run is a number of observations that fall in one bucket.
type run struct {
	bucket, count int
	sum           time.Duration // Flush leaves the part of a microsecond here
}

// Reply counts a reply.
func (t *Tally) Reply(status int) {
	if class := min(max(status/100, 1), 5) - 1; class != t.class {
		t.flushReplies()
		t.class = class
	}
	t.replies++
}

// Handler observes the time that a handler took.
func (t *Tally) Handler(d time.Duration) { t.handler.add(&t.Shard.handler, d) }

// Delay observes the time that a request waited for a runner.
func (t *Tally) Delay(d time.Duration) { t.delay.add(&t.Shard.delay, d) }

// Flush adds what has been gathered to the shard.
func (t *Tally) Flush() {
	t.flushReplies()
	t.handler.flush(&t.Shard.handler)
	t.delay.flush(&t.Shard.delay)
}

func (t *Tally) flushReplies() {
	if t.replies > 0 {
		t.Shard.replies[t.class].Add(uint64(t.replies))
		t.replies = 0
	}
}

func (r *run) add(h *histogram, d time.Duration) {
	bucket := r.bucket // which is the likeliest
	for bucket < len(bounds) && d > bounds[bucket] {
		bucket++
	}
	for bucket > 0 && d <= bounds[bucket-1] {
		bucket--
	}
	if bucket != r.bucket {
		r.flush(h)
		r.bucket = bucket
	}
	r.count++
	r.sum += max(d, 0)
}

func (r *run) flush(h *histogram) {
	if r.count == 0 {
		return
	}
	h.buckets[r.bucket].Add(uint64(r.count))
	if r.count = 0; r.sum >= time.Microsecond {
		h.sum.Add(uint64(r.sum / time.Microsecond))
		r.sum %= time.Microsecond
	}
}
