package serve2

import (
	"runtime"
	"time"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/reactor"
)

const (
	// writeSize is how much DATA is framed ahead of the socket. Streams take turns only
	// at what has not been framed yet, so a new reply waits behind this at most.
	writeSize = 64 << 10

	// outputCap is the unsent output at which the connection stops reading and starts
	// no streams. Only frames that need no credit can take it there.
	outputCap = 2 * writeSize

	// gatherLimit is Go's time slice: a yield that takes longer met a goroutine that computes.
	gatherLimit = 10 * time.Millisecond

	// flushWrites bounds the writes in one flush, so that a download lets others in.
	flushWrites = 8
)

// output is the state of writing. One goroutine at a time writes, and others append.
type output struct {
	writing    bool
	again      bool // the socket may have gained room during that write
	holdsInput bool // the connection is waiting for its output to go before it reads on
	backlog    reactor.Backlog
	gatherFrom time.Duration
	moved      time.Duration // when data that had to wait was last seen to move

	// As at the last review, to tell whether it has.
	repaid         uint64
	unacknowledged int
	delivered      bool // a reply that had to wait has gone since
}

// unsent returns the bytes of frames that are waiting for a write, or for room in the socket.
func (c *Conn) unsent() int { return c.pause.before.Len() + c.wire.Out.Len() + c.output.backlog.Bytes }

func (c *Conn) congested() bool { return c.unsent() >= outputCap }

// flushed reports whether the socket has taken every frame.
func (c *Conn) flushed() bool { return !c.output.writing && c.unsent() == 0 }

// limit returns how full the output buffer may be made with DATA. It leaves room for
// the frame that crosses it, and for a few small ones.
func (o *output) limit() int { return writeSize - 17<<10 - o.backlog.Bytes }

func (c *Conn) canPump() bool {
	return c.wire.CanPump() && c.wire.Out.Len() < c.output.limit() && c.ending.phase != pausing
}

// wantsFlush reports whether there is output that no goroutine is about to write.
func (c *Conn) wantsFlush() bool {
	return !c.output.writing && (c.sendable().Len() > 0 || c.canPump())
}

// pump frames what data it can, and moves on the streams that have none left.
func (c *Conn) pump() {
	for c.wire.CanPump() && c.ending.phase != pausing {
		s := c.wire.Pump(c.output.limit())
		if s == nil {
			return
		}
		if st := s.Value; st.phase == parked {
			c.unpark(st)
			c.output.delivered = true
		} else if st.writer != nil {
			st.writer.Signal()
			c.output.delivered = true
		}
	}
}

// flush writes what can be written without waiting. It releases c.mu meanwhile.
func (c *Conn) flush() {
	o := &c.output
	if o.again = true; o.writing || c.ending.phase >= lost {
		return
	}
	o.writing = true
	for range flushWrites {
		if c.pump(); c.sendable().Len() == 0 && (!o.again || !c.sender.Pending()) {
			break
		}
		next := c.sendable()
		out := *next
		*next, o.again = buffer.Buffer{}, false
		c.mu.Unlock()
		backlog, err := c.sender.Send(out.Bytes())
		out.Release()
		c.mu.Lock()
		if o.backlog = backlog; err != nil {
			c.lose(err)
			break
		}
	}
	o.writing = false
}

// gather is flush for a reply whose connection has other handlers at work. Those that
// waited for the same thing tend to return together, so it first lets any that can run
// add their replies. Where that takes long the processors are busy, and it stops trying.
func (c *Conn) gather(now time.Duration) {
	const pause = time.Second
	if o := &c.output; !o.writing && now >= o.gatherFrom {
		o.writing = true
		c.mu.Unlock()
		runtime.Gosched()
		after := clock.Now()
		c.mu.Lock()
		if o.writing = false; after-now > gatherLimit {
			o.gatherFrom = after + pause
		}
	}
	c.flush()
}

// flushAside is flush by a goroutine that is not about to end its job. It leaves
// whatever remains to a turn.
func (c *Conn) flushAside() {
	c.flush()
	if o := &c.output; !o.writing && (o.backlog.Bytes > 0 || c.wantsFlush() || !c.finished.empty() ||
		!c.queued.empty() || c.ending.phase != serving || o.holdsInput) {
		c.conn.Wake()
	}
}

// noteProgress brings output.moved up to date. A small reply or a PING that finds
// room at once is no progress for those that wait.
func (c *Conn) noteProgress(now time.Duration) {
	const noise = 1 << 10
	o, unacknowledged := &c.output, c.conn.Unacknowledged()
	if o.delivered || c.wire.Repaid() != o.repaid || unacknowledged < o.unacknowledged-noise {
		o.moved = now
	} else if o.backlog.Bytes > 16*noise {
		o.moved = max(o.moved, o.backlog.Moved)
	}
	o.delivered, o.repaid, o.unacknowledged = false, c.wire.Repaid(), unacknowledged
}
