// Package conntable keeps a server's connections in a slab of slots, threaded
// on intrusive lists in the order they last moved.
//
// Each list is an LRU, and so also a timer: connections on one list share one
// timeout, and the first to expire, or the best to evict, is always at its
// head. Touching, removing and evicting are O(1) and allocate nothing. So is
// inserting, except that the slab grows by one chunk when every slot is taken.
// The slab does not shrink.
//
// The package knows nothing of sockets, HTTP or the clock. Times are durations
// since any fixed instant the caller likes. A Table is not safe for concurrent
// use; a server keeps one for each event loop, under that loop's lock.
package conntable

import (
	"iter"
	"time"
)

// A List names one of a table's lists. Every slot in use is on exactly one.
// What the lists other than Active mean is up to the caller.
type List uint8

const (
	// Active is the list that EvictOldest moves a slot to.
	Active List = 0
	// Lists is the number of lists in a table.
	Lists = 8
)

// A Handle refers to a slot for as long as one connection has it. Once that
// connection is removed the handle is stale, and matches no later occupant.
// The zero Handle is stale.
type Handle struct {
	index      uint32
	generation uint32
}

// Counters is what a slot records of its connection's life.
type Counters struct {
	Opened   time.Duration // when the slot was inserted
	Requests uint64        // how many requests the connection has carried
}

// A Slot is one connection's entry. A pointer to it stays valid as the table
// grows, and must be dropped when the slot is removed.
type Slot[T any] struct {
	Value T
	Counters

	since      time.Duration
	prev, next uint32
	generation uint32 // odd while in use
	list       List
}

// List returns the list that the slot is on.
func (s *Slot[T]) List() List { return s.list }

// Since returns the time at which the slot joined the end of its list.
func (s *Slot[T]) Since() time.Duration { return s.since }

// chunkSize keeps a chunk near 12 KiB: little for a quiet loop to hold, and few
// enough chunks at a million slots for their index to stay in cache.
const chunkSize = 256

// none ends a list. Slots are numbered from one, so the zero Table is empty.
const none = 0

// A Table holds slots with values of type T. The zero Table is ready to use.
type Table[T any] struct {
	chunks []*[chunkSize]Slot[T]
	used   uint32 // slots ever handed out
	free   uint32 // head of the removed slots, linked by next
	lists  [Lists]struct {
		head, tail uint32
		len        int
	}
}

// Insert puts v in a new slot at the end of a list.
func (t *Table[T]) Insert(v T, list List, now time.Duration) Handle {
	i := t.free
	if i != none {
		t.free = t.at(i).next
	} else {
		if int(t.used) == len(t.chunks)*chunkSize {
			t.chunks = append(t.chunks, new([chunkSize]Slot[T]))
		}
		t.used++
		i = t.used
	}
	s := t.at(i)
	s.generation++
	s.Value, s.Counters = v, Counters{Opened: now}
	t.link(i, s, list, now)
	return Handle{i, s.generation}
}

// Get returns the slot that h refers to, or nil if h is stale.
func (t *Table[T]) Get(h Handle) *Slot[T] {
	if h.index == none || h.index > t.used {
		return nil
	}
	if s := t.at(h.index); s.generation == h.generation {
		return s
	}
	return nil
}

// Touch moves a slot to the end of a list, which may be the one it is on.
// It reports false, and does nothing, if h is stale.
func (t *Table[T]) Touch(h Handle, list List, now time.Duration) bool {
	s := t.Get(h)
	if s == nil {
		return false
	}
	t.unlink(s)
	t.link(h.index, s, list, now)
	return true
}

// Remove frees a slot. It reports false, and does nothing, if h is stale.
func (t *Table[T]) Remove(h Handle) bool {
	s := t.Get(h)
	if s == nil {
		return false
	}
	t.unlink(s)
	*s = Slot[T]{generation: s.generation + 1, next: t.free}
	t.free = h.index
	return true
}

// Oldest returns the slot that has been on a list longest, or nil.
func (t *Table[T]) Oldest(list List) *Slot[T] {
	if i := t.lists[list].head; i != none {
		return t.at(i)
	}
	return nil
}

// EvictOldest takes the oldest slot off a list, if it joined no later than
// cutoff, and returns it; otherwise it returns nil. The slot moves to Active
// with its Since unchanged, so that its connection keeps its place in the table
// until it has been closed and removed.
func (t *Table[T]) EvictOldest(list List, cutoff time.Duration) *Slot[T] {
	i := t.lists[list].head
	if i == none {
		return nil
	}
	s := t.at(i)
	if s.since > cutoff {
		return nil
	}
	t.unlink(s)
	t.link(i, s, Active, s.since)
	return s
}

// Len returns the number of slots on a list.
func (t *Table[T]) Len(list List) int { return t.lists[list].len }

// All yields a list's slots, oldest first. The table must not change meanwhile.
func (t *Table[T]) All(list List) iter.Seq[*Slot[T]] {
	return func(yield func(*Slot[T]) bool) {
		for i := t.lists[list].head; i != none; i = t.at(i).next {
			if !yield(t.at(i)) {
				return
			}
		}
	}
}

func (t *Table[T]) at(i uint32) *Slot[T] {
	return &t.chunks[(i-1)/chunkSize][(i-1)%chunkSize]
}

func (t *Table[T]) link(i uint32, s *Slot[T], list List, now time.Duration) {
	l := &t.lists[list]
	s.list, s.since, s.prev, s.next = list, now, l.tail, none
	if l.tail == none {
		l.head = i
	} else {
		t.at(l.tail).next = i
	}
	l.tail = i
	l.len++
}

func (t *Table[T]) unlink(s *Slot[T]) {
	l := &t.lists[s.list]
	if s.prev == none {
		l.head = s.next
	} else {
		t.at(s.prev).next = s.next
	}
	if s.next == none {
		l.tail = s.prev
	} else {
		t.at(s.next).prev = s.prev
	}
	l.len--
}
