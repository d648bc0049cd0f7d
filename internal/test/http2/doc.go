// Package http2 holds only tests. They check the engine's HTTP/2 from outside, through
// its public API and real sockets: against RFC 9113, the habits of real clients and
// every limit.
package http2
