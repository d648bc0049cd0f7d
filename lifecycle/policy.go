// Package lifecycle decides when a connection retires and when a server is
// ready for traffic.
//
// A [Policy] retires keep-alive connections by age or by request count, so
// that clients reconnect and a load balancer can spread them over new
// instances. A [Readiness] follows a server through warm-up, service and
// drain, and answers health probes.
//
// The package only advises. It holds no connection, closes nothing and keeps
// no state per client: package engine acts on the advice.
package lifecycle

import (
	"fmt"
	"time"
)

// Policy says when a keep-alive connection has served long enough. It is
// consulted as each reply is written, so it never cuts a request short and
// never closes an idle connection. The zero Policy retires nothing.
type Policy struct {
	// MaxAge retires a connection with the first reply written at or past
	// this age. 0 turns the check off.
	MaxAge time.Duration

	// MaxRequestCount retires a connection with the reply to its request of
	// this number. 0 turns the check off.
	MaxRequestCount int

	// Jitter shortens each connection's MaxAge by a random share between 0
	// and Jitter, so that connections opened together do not all reconnect
	// together. It lies between 0 and 1.
	Jitter float64
}

// DefaultPolicy retires a connection after 54 to 60 seconds, however many
// requests it has served.
func DefaultPolicy() Policy {
	return Policy{MaxAge: time.Minute, Jitter: 0.1}
}

// Validate returns an error naming the first field that is out of range.
func (p Policy) Validate() error {
	switch {
	case p.MaxAge < 0:
		return fmt.Errorf("lifecycle: MaxAge is %v; want a positive duration, or 0 for no limit", p.MaxAge)
	case p.MaxRequestCount < 0:
		return fmt.Errorf("lifecycle: MaxRequestCount is %d; want a positive count, or 0 for no limit", p.MaxRequestCount)
	case p.Jitter >= 0 && p.Jitter <= 1: // false for NaN
		return nil
	}
	return fmt.Errorf("lifecycle: Jitter is %v; want a share of MaxAge between 0 and 1", p.Jitter)
}

// Advice is what a [Policy] recommends for a connection.
type Advice uint8

// A connection that is past both limits retires for its count.
const (
	Keep           Advice = iota // the connection may serve another request
	RetireForAge                 // it has reached MaxAge, less its jitter
	RetireForCount               // it has reached MaxRequestCount
)

// String returns "keep", "max_age" or "max_request_count".
func (a Advice) String() string {
	switch a {
	case Keep:
		return "keep"
	case RetireForAge:
		return "max_age"
	case RetireForCount:
		return "max_request_count"
	}
	return fmt.Sprintf("Advice(%d)", uint8(a))
}

// Advise says whether the reply about to be written should be the
// connection's last. requests includes the request being answered. seed is a
// uniform random number, drawn once per connection, that fixes its share of
// the jitter. The Policy must be valid.
func (p Policy) Advise(age time.Duration, requests uint64, seed uint16) Advice {
	if p.MaxRequestCount > 0 && requests >= uint64(p.MaxRequestCount) {
		return RetireForCount
	}
	const seeds = 1 << 16
	if p.MaxAge > 0 && age >= p.MaxAge-time.Duration(float64(p.MaxAge)*p.Jitter*float64(seed)/seeds) {
		return RetireForAge
	}
	return Keep
}
