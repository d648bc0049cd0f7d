// Package admission refuses the requests that a server has no room for, so
// that the rest are answered in time.
//
// A [Gate] works in two ways, separately or together:
//
//   - Config.MaxRequests is an exact cap on the requests in flight. One that
//     does not fit is refused at once, and one that fits never is.
//   - Config.TargetLatency needs no guess at capacity. The gate refuses
//     requests that have waited too long for a CPU, and limits the routes that
//     hold more requests than their usual latencies explain.
//
// A gate never queues, blocks or allocates, and runs no goroutine, so there is
// nothing to close. With neither setting it writes to no shared memory. Limits
// count places: a request's [Ticket] holds one, or as many as Config.Weight says.
//
// Give a gate to a server with engine.WithAdmission, or put a handler behind
// it with [Gate.Middleware]. Any number of servers and routes may share one.
// Only the engine knows how long a request waited before its handler could
// start, so only there does a gate protect handlers that saturate the CPU.
//
// TargetLatency is not a timeout: an admitted request is never interrupted.
// Nor does it refuse requests for being slow. A route that is slower than the
// target even when idle is limited only once concurrency makes it slower
// still, and is then held to one and a half times its own latency.
package admission
