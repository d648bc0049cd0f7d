package buffer

import (
	"slices"

	"github.com/panjf2000/gnet/v2/pkg/pool/byteslice"
)

// A Chain is a queue of bytes in pieces. Unlike a Buffer it never moves them, and its
// memory always follows their number. The zero Chain is empty and holds no memory.
type Chain struct {
	pieces         [][]byte
	off            int // bytes of the first piece that have been read
	length, memory int
}

// Len returns the number of bytes queued.
func (q *Chain) Len() int { return q.length }

// Cap returns the memory held.
func (q *Chain) Cap() int { return q.memory }

// Append queues a copy of p.
func (q *Chain) Append(p []byte) {
	for q.length += len(p); len(p) > 0; {
		if n := len(q.pieces); n == 0 || len(q.pieces[n-1]) == cap(q.pieces[n-1]) {
			piece := byteslice.Get(min(max(q.length, 256), Size))
			q.pieces, q.memory = append(q.pieces, piece[:0]), q.memory+cap(piece)
		}
		last := &q.pieces[len(q.pieces)-1]
		n := min(len(p), cap(*last)-len(*last))
		*last, p = append(*last, p[:n]...), p[n:]
	}
}

// Front returns the first of the bytes queued, until the next change.
func (q *Chain) Front() []byte {
	if len(q.pieces) == 0 {
		return nil
	}
	return q.pieces[0][q.off:]
}

// Discard drops the first n bytes, which Front has returned.
func (q *Chain) Discard(n int) {
	if q.off, q.length = q.off+n, q.length-n; n > 0 && q.off == len(q.pieces[0]) {
		q.off, q.memory = 0, q.memory-cap(q.pieces[0])
		byteslice.Put(q.pieces[0])
		q.pieces = slices.Delete(q.pieces, 0, 1)
	}
}

// Read moves the first bytes to p, and returns how many.
func (q *Chain) Read(p []byte) (n int) {
	for n < len(p) && q.length > 0 {
		moved := copy(p[n:], q.Front())
		q.Discard(moved)
		n += moved
	}
	return n
}

// Release empties the chain and gives back its memory.
func (q *Chain) Release() {
	for q.length > 0 {
		q.Discard(len(q.Front()))
	}
}
