package serve2

import (
	"errors"
	"net"
	"sync"
	"time"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/http2"
)

// What ends a stream before its time.
var (
	errReset  = errors.New("the stream was reset")
	errClosed = net.ErrClosed
)

// A phase is where a stream is on its way through the server. What it is to the
// client is its state in package http2, and it is freed when both have ended.
//
//	queued ─▶ running ─┬───────────────────────┬─▶ done
//	   │               └─▶ parked ─▶ finished ─┘    ▲
//	   └──────────────── reset ─────────────────────┘
type phase uint8

const (
	queued   phase = iota // it holds only its head, and any of its body
	running               // it has a job and a goroutine
	parked                // its job's reply is waiting for credit or room
	finished              // that reply has gone, and the job waits for a runner to end it
	done
)

// A stream is under its connection's lock, except for what its job says otherwise.
type stream struct {
	wire   http2.Stream[*stream]
	conn   *Conn
	job    *job
	handle *handle
	phase  phase

	previous, next *stream // in a streamList

	number  uint64
	arrived time.Duration
	held    int   // of its connection's memory.inbound
	headErr error // why it can only be refused

	body      buffer.Chain // received and not yet read
	bodyErr   error        // follows nothing: once it is set, the body is dropped
	admitted  bool         // the body is wanted
	streamed  bool         // the handler reads it as it arrives
	window    int          // the most that may be unread or on its way
	taken     int          // bytes read since the window last grew
	loan      int          // the part of the window that is borrowed from the budget
	reader    *sync.Cond   // of the goroutine that is waiting for it
	readMoved time.Duration
	readBy    time.Duration // a deadline, or 0

	writer     *sync.Cond // of the goroutine that is waiting for its data to be sent
	writeErr   error
	pending    int // as at writeMoved
	writeMoved time.Duration
	writeBy    time.Duration // a deadline, or 0
	ownWriteBy bool          // the handler has chosen it
	replying   bool
	unsent     int64  // of its connection's memory.unsent
	hints      []byte // the part of an early hint written so far

	resetAt time.Duration // if it is done and the client is still sending
}

func (d *Driver) newStream() *http2.Stream[*stream] {
	st, ok := d.streams.Get().(*stream)
	if !ok {
		st = new(stream)
	}
	st.wire.Value = st
	return &st.wire
}

func (st *stream) headMemory() int { return cap(st.wire.Head) + 4*cap(st.wire.Marks) }

// wake has the stream's waiting goroutines look again.
func (st *stream) wake() {
	if st.reader != nil {
		st.reader.Signal()
	}
	if st.writer != nil {
		st.writer.Signal()
	}
}

func (c *Conn) opError(op string, err error) error {
	return &net.OpError{Op: op, Net: "http2", Source: c.conn.LocalAddr(), Addr: c.conn.RemoteAddr(), Err: err}
}

// start gives a queued stream a job.
func (c *Conn) start(st *stream) {
	c.running++
	st.phase, st.job, st.handle = running, c.driver.newJob(st), c.newHandle(st)
	c.hold(st, -st.headMemory()) // the exchange charges for it from here on
	if c.ending.inputEnded {
		st.job.x.Cancel()
	}
}

// failBody drops a stream's body, and has its reader fail.
func (c *Conn) failBody(st *stream, err error) {
	if st.bodyErr == nil {
		st.bodyErr = err
	}
	c.hold(st, -st.body.Cap())
	st.body.Release()
	c.repay(st)
	st.wake()
}

// reset ends a stream for a reason of the server's.
func (c *Conn) reset(st *stream, code http2.Code, err error) {
	c.wire.Reset(&st.wire, code)
	c.abort(st, err)
}

// abort stops the work for a stream that has closed before its time.
func (c *Conn) abort(st *stream, err error) {
	c.failBody(st, err)
	st.writeErr = err
	switch st.phase {
	case queued:
		c.queued.remove(st)
		st.phase = done
	case parked:
		st.job.x.Cancel()
		c.unpark(st)
	case running:
		st.job.x.Cancel()
	}
	c.freeIfEnded(st)
}

func (c *Conn) abortAll() {
	for _, st := range c.snapshot() {
		c.wire.Forget(&st.wire)
		c.abort(st, errClosed)
	}
}

// snapshot returns the open streams, for a caller that may close some.
func (c *Conn) snapshot() []*stream {
	all := make([]*stream, len(c.wire.Streams()))
	for i, s := range c.wire.Streams() {
		all[i] = s.Value
	}
	return all
}

// complete parts a stream from its job, whose context was left to other goroutines
// unless it is clean.
func (c *Conn) complete(st *stream, clean bool, now time.Duration) {
	c.freeHandle(st.handle, clean)
	st.phase, st.job, st.handle = done, nil, nil
	if c.failBody(st, errClosed); !st.wire.Closed() {
		// The client is still sending. It is told to stop only a little after the reply,
		// which curl would lose if the two came together.
		st.resetAt = now + resetDelay
		c.timer.wakeAt(c, st.resetAt)
	}
	c.idleSince = now
	c.freeIfEnded(st)
}

// freeIfEnded frees a stream if both the server and the client are done with it.
func (c *Conn) freeIfEnded(st *stream) {
	if st.phase != done || !st.wire.Closed() {
		return
	}
	c.hold(st, -st.held)
	c.live--
	head, marks, body := st.wire.Head, st.wire.Marks, st.body
	*st = stream{}
	if st.body = body; cap(head) <= exchange.FreeBytes {
		st.wire.Head, st.wire.Marks = head, marks
	}
	c.driver.streams.Put(st)
}

// A streamList is a queue that streams can leave from anywhere.
type streamList struct {
	first, last *stream
	unsorted    *stream // the first that triage has not looked at
}

func (l *streamList) empty() bool { return l.first == nil }

func (l *streamList) push(st *stream) {
	if st.previous = l.last; l.last == nil {
		l.first = st
	} else {
		l.last.next = st
	}
	if l.last = st; l.unsorted == nil {
		l.unsorted = st
	}
}

func (l *streamList) pop() *stream {
	st := l.first
	if st != nil {
		l.remove(st)
	}
	return st
}

func (l *streamList) remove(st *stream) {
	if l.unsorted == st {
		l.unsorted = st.next
	}
	if st.previous == nil {
		l.first = st.next
	} else {
		st.previous.next = st.next
	}
	if st.next == nil {
		l.last = st.previous
	} else {
		st.next.previous = st.previous
	}
	st.previous, st.next = nil, nil
}

// deadline converts a limit on a whole request or reply to an instant, or to 0.
func deadline(now, limit time.Duration) time.Duration {
	if limit <= 0 {
		return 0
	}
	return clock.After(now, limit)
}

func passed(deadline, now time.Duration) bool { return deadline != 0 && now >= deadline }
