// Package buffer is a queue of bytes that holds pooled memory only while it
// holds bytes, so that all connections share a few buffers that are hot in cache.
package buffer

import "github.com/panjf2000/gnet/v2/pkg/pool/byteslice"

const (
	// Size is the working capacity of a buffer: nearly every request or reply,
	// or a deep pipeline of them, takes one system call.
	Size = 32 << 10

	// cheapCopy is how much is moved to a full-size buffer before a read. More is
	// left where it is, or a trickled head would be copied once for each byte.
	cheapCopy = 2 << 10

	// minSpare is the least room worth a system call.
	minSpare = 1 << 10
)

// A Buffer is a queue of bytes. The zero Buffer is empty and holds no memory.
// Slices that it returns are valid until its next change.
type Buffer struct {
	b   []byte
	off int // bytes before it have been discarded
}

// Len returns the number of bytes queued.
func (q *Buffer) Len() int { return len(q.b) - q.off }

// Cap returns the memory held.
func (q *Buffer) Cap() int { return cap(q.b) }

// Bytes returns the bytes queued.
func (q *Buffer) Bytes() []byte { return q.b[q.off:] }

// Discard drops the first n bytes, and the memory with the last of them.
func (q *Buffer) Discard(n int) {
	if q.off += n; q.off == len(q.b) {
		q.Release()
	}
}

// Read moves the first bytes to p, and returns how many.
func (q *Buffer) Read(p []byte) int {
	n := copy(p, q.Bytes())
	q.Discard(n)
	return n
}

// Release empties the buffer.
func (q *Buffer) Release() {
	if q.b != nil {
		byteslice.Put(q.b)
	}
	q.b, q.off = nil, 0
}

// Spare returns room at the end of the queue. Fill its start and call Commit.
func (q *Buffer) Spare() []byte {
	switch n := q.Len(); {
	case n <= cheapCopy && cap(q.b) < Size:
		q.move(Size)
	case cap(q.b)-len(q.b) < minSpare:
		q.move(max(Size, 2*n))
	}
	return q.b[len(q.b):cap(q.b)]
}

// Commit queues the first n bytes of the room that Spare returned.
func (q *Buffer) Commit(n int) {
	if q.b = q.b[:len(q.b)+n]; q.Len() == 0 {
		q.Release()
	}
}

// Append queues a copy of p.
func (q *Buffer) Append(p []byte) {
	if cap(q.b)-len(q.b) < len(p) {
		q.move(max(Size, q.Len()+len(p)))
	}
	q.b = append(q.b, p...)
}

// Shrink cuts the memory held to under four times the bytes queued.
func (q *Buffer) Shrink() {
	if n := q.Len(); n > 0 && 4*n <= cap(q.b) {
		q.move(2 * n)
	}
}

func (q *Buffer) move(size int) {
	b := append(byteslice.Get(size)[:0], q.Bytes()...)
	q.Release()
	q.b = b
}
