// Package engine serves unmodified fasthttp handlers from epoll event loops.
//
// Replace fasthttp.ListenAndServe with [ListenAndServe], pass an existing
// *fasthttp.Server to [New], or pass a Fiber app to [Fiber]. Handlers may block, as
// they may on fasthttp's own server, and declare nothing. A connection holds a
// goroutine only while it has a request in flight.
//
// # Transports
//
// On Linux, a *net.TCPListener or *net.UnixListener is served by the event
// loops, which also do the waiting for another listener that returns plain sockets.
// Any other listener, and every listener on other systems, costs a goroutine for
// each connection, and behaves the same.
//
// # Cancellation
//
// RequestCtx.Done is per request. It closes at the deadline of a shutdown for
// ordinary handlers, and when the drain begins for reply streams and hijacked
// connections. It also closes when an HTTP/2 stream is reset and, with
// [WithCancelOnDisconnect], when an HTTP/1 client leaves.
package engine
