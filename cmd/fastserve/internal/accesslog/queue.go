package accesslog

import (
	"io"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/internal/ratelog"
)

const (
	// maxQueued bytes are about 20,000 lines.
	maxQueued = 4 << 20
	// pause between writes gathers a busy server's lines into few system calls.
	pause = 10 * time.Millisecond
	// closeTimeout keeps a stuck reader from holding up the process's exit.
	closeTimeout = 2 * time.Second
)

// Queue stands between the log and its destination, so that a full pipe or a
// slow disk never stalls a request. When it is full it drops whole lines, and
// says how many. It has no lock, so a writer that is preempted holds up no other.
type Queue struct {
	out     io.Writer
	log     *slog.Logger
	wake    chan struct{} // has room for one signal
	closing chan struct{}
	flushed chan struct{}

	newest  atomic.Pointer[line] // nil when it is empty
	dropped atomic.Int64         // since the last report
}

// A line is immutable once it is queued.
type line struct {
	text   string
	before *line
	end    int // the bytes queued, up to and including text
}

// NewQueue returns a Queue that writes to out and reports losses to log.
func NewQueue(out io.Writer, log *slog.Logger) *Queue {
	q := &Queue{
		out: out, log: ratelog.New(log),
		wake: make(chan struct{}, 1), closing: make(chan struct{}), flushed: make(chan struct{}),
	}
	go q.run()
	return q
}

// Write queues one line. It never blocks or fails.
func (q *Queue) Write(text []byte) (int, error) {
	l := &line{text: string(text)}
	for {
		if l.before, l.end = q.newest.Load(), len(text); l.before != nil {
			l.end += l.before.end
		}
		if l.end > maxQueued {
			q.dropped.Add(1)
			break
		}
		if q.newest.CompareAndSwap(l.before, l) {
			break
		}
	}
	select {
	case q.wake <- struct{}{}: // takes no lock while a signal is waiting
	default:
	}
	return len(text), nil
}

// Close writes what is queued. Call it once.
func (q *Queue) Close() {
	close(q.closing)
	select {
	case <-q.flushed:
	case <-time.After(closeTimeout):
		q.log.Warn("access log lines lost: its reader is stuck")
	}
}

func (q *Queue) run() {
	defer close(q.flushed)
	for {
		select {
		case <-q.wake:
			q.flush()
			time.Sleep(pause)
		case <-q.closing:
			q.flush()
			return
		}
	}
}

func (q *Queue) flush() {
	newest, dropped := q.newest.Swap(nil), q.dropped.Swap(0)
	if dropped > 0 {
		q.log.Warn("access log lines dropped: its reader is too slow", "lines", dropped)
	}
	if newest == nil {
		return
	}
	batch := make([]byte, newest.end)
	for l := newest; l != nil; l = l.before {
		copy(batch[l.end-len(l.text):], l.text)
	}
	if _, err := q.out.Write(batch); err != nil {
		q.log.Error("cannot write the access log", "error", err)
	}
}
