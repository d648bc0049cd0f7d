package static

import (
	"io"
	"os"
	"sync/atomic"
)

// A descriptor is an open file that several replies may send at once, each from an offset of its own.
type descriptor struct {
	*os.File
	users atomic.Int32 // it is closed at 0
}

func newDescriptor(f *os.File) *descriptor {
	d := &descriptor{File: f}
	d.users.Store(1)
	return d
}

// join adds a user, who must call Close. It reports false if the last has left.
func (d *descriptor) join() bool {
	for n := d.users.Load(); n > 0; n = d.users.Load() {
		if d.users.CompareAndSwap(n, n+1) {
			return true
		}
	}
	return false
}

// Close ends one user's use.
func (d *descriptor) Close() error {
	if d.users.Add(-1) > 0 {
		return nil
	}
	return d.File.Close()
}

// fileBody is a part of a file, as the body of one reply.
type fileBody struct {
	file *descriptor // nil once it is closed
	span             // what is left to send
}

func (b *fileBody) Read(p []byte) (int, error) {
	if b.file == nil || b.start >= b.end {
		return 0, io.EOF
	}
	n, err := b.file.ReadAt(p[:min(int64(len(p)), b.end-b.start)], b.start)
	b.start += int64(n)
	return n, err
}

// FileAt lets the engine use sendfile, which advances the offset.
func (b *fileBody) FileAt() (file *os.File, offset *int64) { return b.file.File, &b.start }

// Close may be called again, and must not then end another reply's use.
func (b *fileBody) Close() error {
	file := b.file
	if b.file = nil; file == nil {
		return nil
	}
	return file.Close()
}
