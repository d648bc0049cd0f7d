package poller

import (
	"sync"
	"sync/atomic"
)

const pageSize = 1024

// An Index finds the owner of the descriptor in an Event. Descriptors are small
// and dense, so it is an array, in pages: a word for each, where a map takes five.
// The zero Index is empty, and it is safe for concurrent use.
type Index[T any] struct {
	growing sync.Mutex
	pages   atomic.Pointer[[]*[pageSize]atomic.Pointer[T]]
}

// Get returns fd's owner, or nil.
func (x *Index[T]) Get(fd int32) *T {
	if entry := x.entry(fd); entry != nil {
		return entry.Load()
	}
	return nil
}

// Set changes fd's owner.
func (x *Index[T]) Set(fd int32, owner *T) {
	if x.entry(fd) == nil {
		x.grow(fd)
	}
	x.entry(fd).Store(owner)
}

// Remove makes fd no one's, unless another has become its owner.
func (x *Index[T]) Remove(fd int32, owner *T) {
	if entry := x.entry(fd); entry != nil {
		entry.CompareAndSwap(owner, nil)
	}
}

func (x *Index[T]) entry(fd int32) *atomic.Pointer[T] {
	if pages := x.pages.Load(); pages != nil && int(fd/pageSize) < len(*pages) {
		return &(*pages)[fd/pageSize][fd%pageSize]
	}
	return nil
}

func (x *Index[T]) grow(fd int32) {
	x.growing.Lock()
	defer x.growing.Unlock()
	var pages []*[pageSize]atomic.Pointer[T]
	if old := x.pages.Load(); old != nil {
		pages = *old // readers never look past their own copy's length
	}
	for len(pages) <= int(fd/pageSize) {
		pages = append(pages, new([pageSize]atomic.Pointer[T]))
	}
	x.pages.Store(&pages)
}
