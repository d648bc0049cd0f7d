package reactor

import (
	"errors"
	"io"
	"os"
	"time"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

// sendfileStep is the most that one sendfile call is asked for, so that deadlines
// are looked at in between.
const sendfileStep = 4 << 20

// A gaveWayError ends a stalled write whose memory others need. To the writer it is a timeout.
type gaveWayError struct{}

func (gaveWayError) Error() string { return "the client stopped reading while memory was short" }
func (gaveWayError) Timeout() bool { return true }
func (gaveWayError) Unwrap() error { return os.ErrDeadlineExceeded }

// TryWrite sends as much of head, and then of body, as a [Conn.Bare] connection has
// room for. more means that a FIN or a file follows straight after.
func (c *Conn) TryWrite(head, body []byte, more bool) (int, error) {
	return c.fd.Write(head, body, more)
}

// HoldsMemory says whether the writes that follow keep memory that others may need.
// See [Config.GivesUp].
func (c *Conn) HoldsMemory(holds bool) {
	if holds {
		c.flags.set(holdsMemory)
	} else {
		c.flags.clear(holdsMemory)
	}
}

// A Staller is told when a write first has to wait.
type Staller interface{ Stalling() }

// OnStall has s told, once, before a write next waits for the client. Where that cannot
// be seen it is told at once. Call OnStall(nil) when the writes are over.
func (c *Conn) OnStall(s Staller) {
	if c.wrapped() == nil {
		b := c.blockingState()
		b.locks[writing].Lock()
		b.staller = s
		b.locks[writing].Unlock()
	} else if s != nil {
		s.Stalling()
	}
}

// Sendfile sends up to size bytes on a [Conn.Bare] connection, without copying them
// through the process. It sends fewer only with an error, or if the file is shorter.
// It advances offset, or the file's own if that is nil.
func (c *Conn) Sendfile(file *os.File, offset *int64, size int64) (int64, error) {
	raw, err := file.SyscallConn()
	if err != nil {
		return 0, err
	}
	lock := &c.blockingState().locks[writing]
	lock.Lock()
	defer lock.Unlock()
	n, err := c.keepWriting(size, func(done int64) (int, error) {
		return c.fd.Sendfile(raw, offset, int(min(size-done, sendfileStep)))
	})
	if errors.Is(err, io.EOF) {
		return n, nil
	}
	return n, c.OpError("write", err)
}

// write blocks until all of p is sent. The caller holds the lock for writing.
func (c *Conn) write(p []byte) (int, error) {
	if w := c.wrapped(); w != nil {
		return w.write(p)
	}
	n, err := c.keepWriting(int64(len(p)), func(done int64) (int, error) { return c.fd.Write(p[done:], nil, false) })
	return int(n), c.OpError("write", err)
}

// keepWriting repeats a non-blocking step until it has sent total bytes.
func (c *Conn) keepWriting(total int64, step func(done int64) (int, error)) (done int64, err error) {
	for stalled := time.Duration(0); done < total; {
		if c.expired(writing) {
			return done, os.ErrDeadlineExceeded
		}
		n, err := step(done)
		if done += int64(n); err == nil {
			stalled = 0
			continue
		} else if !socket.WouldBlock(err) {
			return done, err
		}
		if err := c.watchWrites(); err != nil {
			return done, err
		}
		if b := c.blocking.Load(); b.staller != nil {
			b.staller.Stalling()
			b.staller = nil
		}
		now := clock.Now()
		if stalled == 0 {
			stalled = now
		}
		check, err := c.judgeStall(now - stalled)
		if err != nil {
			return done, err
		}
		// The kernel reports room only when a third of its buffer is free, which may
		// be megabytes. A slow client's progress shows only by trying.
		if err := c.await(writing, clock.After(now, check)); err != nil {
			return done, err
		}
	}
	return done, nil
}

func (c *Conn) watchWrites() error {
	if !c.flags.set(watchingWrites) {
		return nil
	}
	return c.fd.Control(c.loop.poller.Load().WatchWrites)
}

// judgeStall returns the error of a write that has made no progress for that long,
// if it must fail, and otherwise how soon to ask again. 0 is never.
func (c *Conn) judgeStall(stalled time.Duration) (check time.Duration, err error) {
	r := c.loop.reactor
	switch limit := r.limits.Load().WriteStall; {
	case c.ending().why == stats.Hijacked:
		return 0, nil
	case limit > 0 && stalled >= limit:
		return 0, os.ErrDeadlineExceeded
	case !c.flags.has(holdsMemory):
		return limit / 4, nil
	case r.config.GivesUp(stalled):
		return 0, gaveWayError{}
	default:
		return min(clock.After(0, limit/4), r.config.StallCheck), nil
	}
}
