// Package buffer is a queue of bytes on pooled memory, which can be cut to fit the
// bytes whenever their owner is about to wait.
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

// Discard drops the first n bytes.
func (q *Buffer) Discard(n int) {
	if q.off += n; q.off == len(q.b) {
		q.Reset()
	}
}

// Reset empties the buffer and keeps its memory.
func (q *Buffer) Reset() { q.b, q.off = q.b[:0], 0 }

// Read moves the first bytes to p, and returns how many. The memory goes with the
// last of them.
func (q *Buffer) Read(p []byte) int {
	n := copy(p, q.Bytes())
	q.Discard(n)
	q.Trim()
	return n
}

// Trim gives back the memory of an empty buffer.
func (q *Buffer) Trim() {
	if len(q.b) == 0 {
		q.Release()
	}
}

// Release empties the buffer and gives back its memory.
func (q *Buffer) Release() {
	if q.b != nil {
		byteslice.Put(q.b)
	}
	q.b, q.off = nil, 0
}

// Spare returns room at the end of the queue. Fill its start and call Commit.
func (q *Buffer) Spare() []byte {
	if cap(q.b)-len(q.b) < Size/2 {
		q.makeRoom()
	}
	return q.b[len(q.b):cap(q.b)]
}

func (q *Buffer) makeRoom() {
	if n := q.Len(); n <= cheapCopy || cap(q.b)-len(q.b) < minSpare {
		q.move(max(Size, 2*n))
	}
}

// Commit queues the first n bytes of the room that Spare returned.
func (q *Buffer) Commit(n int) { q.b = q.b[:len(q.b)+n] }

// Append queues a copy of p.
func (q *Buffer) Append(p []byte) { copy(q.Extend(len(p)), p) }

// Extend queues n bytes, and returns them for the caller to fill.
func (q *Buffer) Extend(n int) []byte {
	if cap(q.b)-len(q.b) < n {
		q.move(max(Size, q.Len()+n))
	}
	q.b = q.b[:len(q.b)+n]
	return q.b[len(q.b)-n:]
}

// Shrink cuts the memory held to under four times the bytes queued.
func (q *Buffer) Shrink() {
	if q.Trim(); q.b != nil && 4*q.Len() <= cap(q.b) {
		q.move(2 * q.Len())
	}
}

func (q *Buffer) move(size int) {
	b := byteslice.Get(size)
	b = b[:copy(b, q.Bytes())]
	q.Release()
	q.b = b
}
