package spool

import (
	"errors"
	"io/fs"
	"sync"
)

// ErrLost means that the disk did not give back what it had taken.
var ErrLost = errors.New("the spool file cannot be read")

// Queue gives one reader the bytes of one writer, in order and as soon as they are
// written. It holds nothing once it has been read to its end, or closed.
type Queue struct {
	store *Store // immutable

	mu       sync.Mutex // guards the rest, and is held while the file is used
	changed  sync.Cond
	segments []segment // oldest first; none is empty
	memory   int64     // of their blocks
	end      error     // what follows the last of them; nil while more may come

	file     file    // nil until it is needed
	fileSize int64   // as charged to the store
	spare    []int64 // extents that have been read
	broken   bool    // the disk has failed, and is not written again
	warned   bool
}

// segment is a block of memory, or else an extent of the file.
type segment struct {
	block      *[blockSize]byte
	offset     int64 // of the extent
	start, end int   // of the bytes not yet read
}

// NewQueue returns an empty Queue, which the caller must Close.
func (s *Store) NewQueue() *Queue {
	q := &Queue{store: s}
	q.changed.L = &q.mu
	return q
}

// Offer adds as much of p as there is room for now, and returns how much that was.
func (q *Queue) Offer(p []byte) int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.add(p)
}

// Write adds all of p, and waits for the reader whenever there is no room. It
// fails only if the Queue has ended.
func (q *Queue) Write(p []byte) (n int, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.end == nil {
		if n += q.add(p[n:]); n == len(p) {
			return n, nil
		}
		q.changed.Wait()
	}
	return n, fs.ErrClosed
}

// End says that nothing more will be written. Read returns err, which is io.EOF if
// all went well, after the last byte.
func (q *Queue) End(err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.end == nil {
		q.end = err
	}
	q.settle()
}

// Close drops what has not been read, and ends the waits of Read and Write.
func (q *Queue) Close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.abandon(fs.ErrClosed)
}

// Read waits only if there is nothing to return. If the Queue has ended, the error
// comes with the last bytes.
func (q *Queue) Read(p []byte) (n int, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.segments) == 0 && q.end == nil {
		q.changed.Wait()
	}
	for n < len(p) && len(q.segments) > 0 {
		s := &q.segments[0]
		part := p[n:min(len(p), n+s.end-s.start)]
		if s.block != nil {
			copy(part, s.block[s.start:])
		} else if got, err := q.file.ReadAt(part, s.offset+int64(s.start)); got < len(part) {
			q.store.log.Error("cannot read a spool file", "error", err)
			q.abandon(ErrLost)
			break
		}
		n += len(part)
		if s.start += len(part); s.start == s.end {
			q.dropOldest()
		}
	}
	if q.settle(); len(q.segments) > 0 {
		return n, nil
	}
	return n, q.end
}

func (q *Queue) add(p []byte) (n int) {
	defer q.changed.Broadcast()
	for n < len(p) && q.end == nil {
		last := len(q.segments) - 1
		if last >= 0 && q.room(&q.segments[last]) > 0 {
			n += q.fill(&q.segments[last], p[n:])
			continue
		}
		s, ok := q.newSegment()
		if !ok {
			break
		}
		if n += q.fill(&s, p[n:]); s.end > 0 {
			q.segments = append(q.segments, s)
		}
	}
	return n
}

func (q *Queue) room(s *segment) int {
	switch {
	case s.block != nil:
		return blockSize - s.end
	case q.broken:
		return 0
	}
	return extentSize - s.end
}

// fill adds to s what it has room for. That is nothing if the disk fails.
func (q *Queue) fill(s *segment, p []byte) int {
	p = p[:min(len(p), q.room(s))]
	if s.block != nil {
		copy(s.block[s.end:], p)
	} else if _, err := q.file.WriteAt(p, s.offset+int64(s.end)); err != nil {
		q.broken = true
		q.warn(err)
		return 0
	}
	s.end += len(p)
	return len(p)
}

func (q *Queue) newSegment() (s segment, ok bool) {
	switch {
	case q.memory == 0:
		q.store.memory.Add(blockSize)
	case q.memory >= queueMemory || !take(&q.store.memory, blockSize, storeMemory):
		s.offset, ok = q.newExtent()
		return s, ok
	}
	q.memory += blockSize
	return segment{block: blocks.Get().(*[blockSize]byte)}, true
}

func (q *Queue) newExtent() (offset int64, ok bool) {
	switch last := len(q.spare) - 1; {
	case q.broken:
		return 0, false
	case last >= 0:
		offset, q.spare = q.spare[last], q.spare[:last]
		return offset, true
	case q.fileSize+extentSize > q.store.fileLimit():
		return 0, false
	case !take(&q.store.disk, extentSize, q.store.diskLimit.Load()):
		q.warn(errDiskLimit)
		return 0, false
	}
	if q.file == nil {
		var err error
		if q.file, err = q.store.create(); err != nil {
			q.store.disk.Add(-extentSize)
			q.broken = true
			q.warn(err)
			return 0, false
		}
	}
	q.fileSize += extentSize
	return q.fileSize - extentSize, true
}

func (q *Queue) warn(cause error) {
	if !q.warned {
		q.warned = true
		q.store.OnShortage()
		q.store.log.Warn("cannot spool to disk; a slow client may hold a backend", "error", cause)
	}
}

func (q *Queue) dropOldest() {
	if s := q.segments[0]; s.block == nil {
		q.spare = append(q.spare, s.offset)
	} else {
		blocks.Put(s.block)
		q.memory -= blockSize
		q.store.memory.Add(-blockSize)
	}
	q.segments[0] = segment{}
	q.segments = q.segments[1:]
}

func (q *Queue) abandon(cause error) {
	for len(q.segments) > 0 {
		q.dropOldest()
	}
	q.end = cause
	q.settle()
}

// settle wakes the other side, and gives the file back if it is of no more use.
func (q *Queue) settle() {
	q.changed.Broadcast()
	if q.file != nil && q.end != nil && len(q.segments) == 0 {
		_ = q.file.Close() // nothing in it is wanted
		q.store.disk.Add(-q.fileSize)
		q.file, q.fileSize, q.spare = nil, 0, nil
	}
}
