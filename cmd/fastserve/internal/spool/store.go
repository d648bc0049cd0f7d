// Package spool holds bytes between a fast side and a slow one: in memory first,
// and then in a temporary file that has no name. It knows neither HTTP nor sockets.
//
// Running out of room is not an error here, whether a bound or the disk itself
// is the cause. The writer waits for the reader, or keeps what did not fit.
package spool

import (
	"errors"
	"io"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
)

const (
	// Memory is taken a block at a time. A Queue can always have one block, so
	// that it moves however little else is to be had.
	blockSize   = 32 << 10
	queueMemory = 256 << 10 // most pages and API replies never reach the disk
	storeMemory = 32 << 20

	// A file grows by extents, and reuses those that have been read.
	extentSize = 256 << 10

	// queueShare keeps one body from taking the disk space of all.
	queueShare = 4
)

var blocks = sync.Pool{New: func() any { return new([blockSize]byte) }}

var errDiskLimit = errors.New("max_spool_bytes is used up")

// file is what a Queue needs of an *os.File.
type file interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
}

// Store is the memory and disk space that Queues share. It is safe for concurrent use.
type Store struct {
	// OnShortage is called once for each Queue that is refused disk space within its
	// share. Replace it before the Store is used.
	OnShortage func()

	// Immutable.
	log    *slog.Logger
	create func() (file, error)

	diskLimit    atomic.Int64
	disk, memory atomic.Int64 // in use
}

// NewStore returns a Store that uses no disk until SetDiskLimit. Its files go in
// dir, or the system's temporary directory if that is "". log should limit its rate.
func NewStore(dir string, log *slog.Logger) *Store {
	return &Store{OnShortage: func() {}, log: log, create: func() (file, error) { return createUnlinked(dir) }}
}

// createUnlinked returns a file that goes when it is closed, or the process dies.
func createUnlinked(dir string) (file, error) {
	f, err := os.CreateTemp(dir, "fastserve-spool-")
	if err != nil {
		return nil, err
	}
	if err := os.Remove(f.Name()); err != nil {
		return nil, errors.Join(err, f.Close(), os.Remove(f.Name()))
	}
	return f, nil
}

// SetDiskLimit bounds the size of all files together. Those beyond a lowered
// limit stop growing.
func (s *Store) SetDiskLimit(n int64) { s.diskLimit.Store(n) }

func (s *Store) fileLimit() int64 { return s.diskLimit.Load() / queueShare }

// Capacity returns a size above which no body can fit in a Queue.
func (s *Store) Capacity() int64 { return queueMemory + s.fileLimit() }

// DiskBytes returns the size of all files together.
func (s *Store) DiskBytes() int64 { return s.disk.Load() }

// take adds n to used unless that would pass limit.
func take(used *atomic.Int64, n, limit int64) bool {
	for {
		before := used.Load()
		if before+n > limit {
			return false
		}
		if used.CompareAndSwap(before, before+n) {
			return true
		}
	}
}
