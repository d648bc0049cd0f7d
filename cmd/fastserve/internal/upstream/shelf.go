package upstream

import (
	"iter"
	"math/bits"
	"sync/atomic"
)

// shelfSize is the bits in a word.
const shelfSize = 64

// A shelf is where requests find a backend's idle connections, with no lock. Each pooled
// connection keeps one seat for as long as it is open, and further shelves are added as needed.
//
// Requests take the first idle connection, so those at the far end expire when load falls.
type shelf struct {
	// idle has a bit for each seat. Clearing one only settles which request may ask: the
	// seat can change hands meanwhile, so the answer is Conn.shelved.
	idle  atomic.Uint64
	_     [cacheLine]byte
	conns [shelfSize]atomic.Pointer[Conn] // written under Pool.mu
	next  atomic.Pointer[shelf]           // likewise
	taken uint64                          // under Pool.mu: the seats that have a connection
}

// A seat is one connection's part of a shelf. The zero value is none.
type seat struct {
	shelf *shelf
	index int
}

// add gives c the first free seat. The caller holds Pool.mu.
func (s *shelf) add(c *Conn) {
	for ; bits.OnesCount64(s.taken) == shelfSize; s = s.next.Load() {
		if s.next.Load() == nil {
			s.next.Store(new(shelf))
		}
	}
	c.seat = seat{s, bits.TrailingZeros64(^s.taken)}
	s.taken |= c.seat.bit()
	s.conns[c.seat.index].Store(c)
}

func (s seat) bit() uint64 { return 1 << s.index }

// offer shows the seat's connection to requests. The caller holds its Conn.mu.
func (s seat) offer() { s.shelf.idle.Or(s.bit()) }

// free empties the seat. The caller holds Pool.mu and its Conn.mu.
func (s seat) free() {
	s.shelf.idle.And(^s.bit())
	s.shelf.conns[s.index].Store(nil)
	s.shelf.taken &^= s.bit()
}

// take yields the connections on offer, and withdraws each offer as it does. The caller
// must borrow an idle one, or offer it again.
func (s *shelf) take() iter.Seq[*Conn] {
	return func(yield func(*Conn) bool) {
		for s := s; s != nil; s = s.next.Load() {
			for tried := uint64(0); ; {
				offers := s.idle.Load()
				if offers&^tried == 0 {
					break
				}
				i := bits.TrailingZeros64(offers &^ tried)
				if !s.idle.CompareAndSwap(offers, offers&^(1<<i)) {
					continue
				}
				tried |= 1 << i
				if c := s.conns[i].Load(); c != nil && !yield(c) {
					return
				}
			}
		}
	}
}

// offers counts the idle connections.
func (s *shelf) offers() (n int) {
	for ; s != nil; s = s.next.Load() {
		n += bits.OnesCount64(s.idle.Load())
	}
	return n
}
