package spool

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

func newStore(t *testing.T, dir string, diskLimit int64) (*Store, *bytes.Buffer) {
	log := new(bytes.Buffer)
	s := NewStore(dir, slog.New(slog.NewTextHandler(log, nil)))
	s.SetDiskLimit(diskLimit)
	t.Cleanup(func() {
		if disk, memory := s.disk.Load(), s.memory.Load(); disk != 0 || memory != 0 {
			t.Errorf("%d bytes of disk and %d of memory were not given back", disk, memory)
		}
	})
	return s, log
}

func noise(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

// smallDisk is a file on a disk that is full at size, in the middle of a write.
type smallDisk struct {
	file
	size int64
}

func (d smallDisk) WriteAt(p []byte, offset int64) (int, error) {
	fits := max(min(int64(len(p)), d.size-offset), 0)
	n, err := d.file.WriteAt(p[:fits], offset)
	if err == nil && n < len(p) {
		err = syscall.ENOSPC
	}
	return n, err
}

type unreadable struct{ file }

func (unreadable) ReadAt([]byte, int64) (int, error) { return 0, syscall.EIO }

func (s *Store) wrapFiles(wrap func(file) file) {
	create := s.create
	s.create = func() (file, error) {
		f, err := create()
		return wrap(f), err
	}
}

func TestEveryByteArrivesInOrderWhateverTheDiskDoes(t *testing.T) {
	data := noise(5 << 20)
	for name, tc := range map[string]struct {
		dir         string
		limit, disk int64
		held        int
		warning     string
	}{
		"room for all":        {limit: 1 << 30, disk: 1 << 30, held: len(data)},
		"room for some":       {limit: 4 << 20, disk: 1 << 30, held: queueMemory + 1<<20},
		"no disk is wanted":   {held: queueMemory},
		"the disk fills":      {limit: 1 << 30, disk: extentSize + 1000, held: queueMemory + extentSize, warning: "no space left"},
		"no file can be made": {dir: "missing", limit: 1 << 30, held: queueMemory, warning: "no such file"},
	} {
		t.Run(name, func(t *testing.T) {
			s, log := newStore(t, filepath.Join(t.TempDir(), tc.dir), tc.limit)
			if tc.disk > 0 {
				s.wrapFiles(func(f file) file { return smallDisk{f, tc.disk} })
			}
			q := s.NewQueue()
			held := q.Offer(data)
			if held != tc.held {
				t.Errorf("it took %d bytes with no reader, want %d", held, tc.held)
			}
			go func() {
				sizes := rand.New(rand.NewPCG(1, 1))
				for rest := data[held:]; len(rest) > 0; {
					n, _ := q.Write(rest[:min(len(rest), sizes.IntN(100_000))])
					rest = rest[n:]
				}
				q.End(io.EOF)
			}()
			var got []byte
			var err error
			for sizes, n := rand.New(rand.NewPCG(2, 2)), 0; err == nil; {
				p := make([]byte, sizes.IntN(70_000))
				n, err = q.Read(p)
				if got = append(got, p[:n]...); s.DiskBytes() > tc.limit/queueShare {
					t.Fatalf("the file has grown to %d", s.DiskBytes())
				}
			}
			if !errors.Is(err, io.EOF) || !bytes.Equal(got, data) {
				t.Errorf("got %d bytes (%v), which are not the %d written", len(got), err, len(data))
			}
			if lines := strings.Count(log.String(), "\n"); lines != min(len(tc.warning), 1) || !strings.Contains(log.String(), tc.warning) {
				t.Errorf("the log has %q, want %q once", log, tc.warning)
			}
		})
	}
}

func TestQueuesShareTheBoundsAndTheirFilesHaveNoName(t *testing.T) {
	const limit = 4 << 20
	dir := t.TempDir()
	s, log := newStore(t, dir, limit)
	shortages := 0
	s.OnShortage = func() { shortages++ }
	data, queues := noise(2<<20), 2*storeMemory/queueMemory
	for range queues {
		q := s.NewQueue()
		defer q.Close()
		if q.Offer(data) < blockSize {
			t.Fatal("a queue has no room at all")
		}
	}
	if disk, memory := s.DiskBytes(), s.memory.Load(); disk != limit || memory != int64(storeMemory+queues/2*blockSize) {
		t.Errorf("%d bytes of disk and %d of memory", disk, memory)
	}
	if shortages != queues-queueShare || !strings.Contains(log.String(), "max_spool_bytes") {
		t.Errorf("%d shortages, and the log has %.200q", shortages, log)
	}
	if names, err := os.ReadDir(dir); err != nil || len(names) > 0 {
		t.Errorf("the directory has %v (%v)", names, err)
	}
}

func TestAFileDoesNotGrowWhileItsReaderKeepsUp(t *testing.T) {
	s, _ := newStore(t, t.TempDir(), 1<<30)
	q, data := s.NewQueue(), noise(queueMemory+extentSize)
	defer q.Close()
	for range 5 {
		q.Offer(data)
		if n, err := q.Read(data); n != len(data) || err != nil || s.DiskBytes() != extentSize {
			t.Fatalf("read %d (%v) from a file of %d", n, err, s.DiskBytes())
		}
	}
}

func TestAFailureDoesNotPassForTheEnd(t *testing.T) {
	s, _ := newStore(t, t.TempDir(), 1<<30)
	cut := s.NewQueue()
	cut.Offer([]byte("part"))
	cut.End(io.ErrUnexpectedEOF)
	if got, err := io.ReadAll(cut); string(got) != "part" || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %q, %v", got, err)
	}

	s.wrapFiles(func(f file) file { return unreadable{f} })
	lost := s.NewQueue()
	lost.Offer(noise(1 << 20))
	lost.End(io.EOF)
	if got, err := io.ReadAll(lost); len(got) != queueMemory || !errors.Is(err, ErrLost) {
		t.Errorf("got %d bytes, %v", len(got), err)
	}
}

func TestCloseEndsTheWaitOfEitherSide(t *testing.T) {
	s, _ := newStore(t, t.TempDir(), 0)
	for _, wait := range []func(*Queue, []byte) (int, error){(*Queue).Read, (*Queue).Write} {
		q := s.NewQueue()
		go q.Close()
		if _, err := wait(q, make([]byte, 1<<20)); !errors.Is(err, os.ErrClosed) {
			t.Errorf("got %v", err)
		}
	}
}
