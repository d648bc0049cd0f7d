// Package listeners tests how connections reach the engine: kinds of listener, socket
// options, the PROXY protocol, and who holds a slot at the ceiling.
package listeners
