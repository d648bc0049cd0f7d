// Package poller watches descriptors with gnet's epoll poller, without ever
// blocking a thread in epoll_wait.
//
// gnet's own loop does block there. That holds one of Go's processors and starves
// the runtime's network poller, on which handlers that call a backend depend.
// Here the epoll descriptor is itself registered with the runtime: a goroutine
// parks until it is readable, and then collects events with a zero timeout.
//
// On systems other than Linux, Open fails with errors.ErrUnsupported.
package poller

// Events is a set of things that have happened to a descriptor.
type Events uint8

const (
	// Readable means that a read may no longer block.
	Readable Events = 1 << iota
	// Writable means that a write may no longer block.
	Writable
	// Hangup means that the input has ended, failed or carries an urgent mark.
	// From then on a short read does not prove that nothing is left to read.
	Hangup
)

// An Event is what has happened to one descriptor. If the descriptor has just
// been closed and its number reused it is about the old socket, so it is a hint
// to try a system call, and never a fact.
type Event struct {
	FD     int32
	Events Events
}
