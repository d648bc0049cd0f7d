package accesslog

import (
	"io"
	"log/slog"
	"sync"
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
// says how many.
type Queue struct {
	out     io.Writer
	log     *slog.Logger
	wake    chan struct{} // has room for one signal
	closing chan struct{}
	flushed chan struct{}

	mu      sync.Mutex
	pending []byte // under mu
	dropped int    // under mu; since the last report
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
func (q *Queue) Write(line []byte) (int, error) {
	q.mu.Lock()
	if len(q.pending)+len(line) <= maxQueued {
		q.pending = append(q.pending, line...)
	} else {
		q.dropped++
	}
	q.mu.Unlock()
	select {
	case q.wake <- struct{}{}:
	default:
	}
	return len(line), nil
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
	q.mu.Lock()
	batch, dropped := q.pending, q.dropped
	q.pending, q.dropped = nil, 0
	q.mu.Unlock()
	if dropped > 0 {
		q.log.Warn("access log lines dropped: its reader is too slow", "lines", dropped)
	}
	if len(batch) == 0 {
		return
	}
	if _, err := q.out.Write(batch); err != nil {
		q.log.Error("cannot write the access log", "error", err)
	}
}
