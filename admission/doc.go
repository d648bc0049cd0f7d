// Package admission refuses the requests that a server has no room for, so
// that the rest are answered in time.
//
// A [Gate] works in two ways, separately or together:
//
//   - Config.MaxRequests is an exact cap on the requests in flight. One that
//     does not fit is refused at once, and one that fits never is.
//   - Config.TargetLatency needs no guess at capacity. The gate refuses
//     requests that have waited too long for a CPU, limits concurrency while
//     handlers are seen to queue behind one another, and stops admitting while
//     handlers have stopped returning.
//
// A gate never queues, blocks or allocates, and runs no goroutine, so there is
// nothing to close. With neither setting it writes to no shared memory.
//
// Give a gate to a server with engine.WithAdmission, or put a handler behind
// it with [Gate.Middleware]. Any number of servers and routes may share one.
// Only the engine knows how long a request waited before its handler could
// start, so only there does a gate protect handlers that saturate the CPU.
//
// # What TargetLatency does not do
//
// It is not a timeout: an admitted request is never interrupted.
//
// It does not refuse requests for being slow. A handler that takes longer than
// the target even when idle is limited only once concurrency makes it slower
// still, and is then held to one and a half times its own latency.
//
// It does not tell routes apart. While a gate is limiting, it refuses cheap
// requests along with those that caused the overload, and while any request
// returns it does not notice others that hang. Give a route with its own
// bottleneck its own gate, and set MaxRequests as the outer bound.
package admission
