package serve2

import (
	"time"

	"github.com/fastserve/fastserve/internal/budget"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
)

const (
	// jobCost is about what a job and its context hold besides a request's own bytes,
	// and stackCost what a runner that waits with it does.
	jobCost   = 6 << 10
	stackCost = 8 << 10

	// batchBytes is what the heads and bodies of one batch may hold before they are
	// charged, if the connection does not wait with them.
	batchBytes = 32 << 10

	// freeReplies is how many replies a connection may have waiting, whatever their
	// size, and still start streams. A paused video must not stop its page.
	freeReplies = 4
)

// memory is what a connection holds outside its exchanges, which charge for themselves.
type memory struct {
	claim      budget.Claim
	inbound    int           // queued heads, unread bodies and trailers
	buffers    int           // as they were when the connection last waited
	inputMoved time.Duration // when part of a frame or a header block last came

	replies  int   // waiting for credit or room
	unsent   int64 // what they keep alive
	heldBack bool  // queued streams are waiting for those
}

// hold changes a stream's part of the inbound memory, and reports whether it fits the
// budget. It is counted either way.
func (c *Conn) hold(st *stream, change int) bool {
	m := &c.memory
	st.held += change
	m.inbound += change
	if change == 0 || m.inbound <= batchBytes && !m.claim.Holds() || c.ending.phase == released {
		return true
	}
	if m.inbound > batchBytes && c.budget().Resize(&m.claim, int64(m.inbound+m.buffers)) {
		return true
	}
	c.charge()
	return m.inbound <= batchBytes
}

func (c *Conn) charge() {
	size := c.memory.inbound + c.memory.buffers
	if size <= exchange.FreeBytes {
		size = 0
	}
	c.budget().Force(&c.memory.claim, int64(size))
}

// prepareToWait bounds the memory and the time of a connection whose turn is ending.
func (c *Conn) prepareToWait(now time.Duration) {
	c.wire.Trim()
	c.memory.buffers = c.in.Cap() + c.wire.Memory() + c.pause.before.Cap() + c.output.backlog.Memory
	c.charge()
	c.output.holdsInput = c.unread && !c.wantsInput()
	c.memory.heldBack = !c.queued.empty() && !c.canStart()
	c.timer.wakeAt(c, c.nextReview(now))
	if c.live == 0 {
		c.trimHandles()
	}
}

// overShare reports whether the connection has enough replies waiting for its client.
// Its queued streams then wait too, and hold little more than their heads.
func (c *Conn) overShare() bool {
	return c.memory.replies >= freeReplies && c.budget().OverShare(c.memory.unsent)
}

// holdReply charges a stream's reply, which is about to wait. The job's goroutine calls it.
func (c *Conn) holdReply(st *stream, body []byte, other int) {
	now := clock.Now()
	st.job.x.HoldReply(body, other)
	st.unsent, st.pending, st.writeMoved = int64(cap(body)+other), st.wire.Pending(), now
	c.memory.replies++
	c.memory.unsent += st.unsent
	c.timer.wakeAt(c, min(now+c.stallCheck(), orNever(st.writeBy)))
}

// releaseReply undoes the connection's part of holdReply.
func (c *Conn) releaseReply(st *stream) {
	c.memory.replies--
	c.memory.unsent -= st.unsent
}

// park leaves a reply in memory to go as credit comes, with no goroutine.
func (c *Conn) park(st *stream, body []byte) {
	rest := st.job.x.Compact(body[len(body)-st.wire.Pending():])
	c.wire.SendData(&st.wire, rest, st.job.trailer, true)
	c.holdReply(st, rest, jobCost)
	st.phase = parked
}

func (c *Conn) unpark(st *stream) {
	c.releaseReply(st)
	st.phase = finished
	c.finished.push(st)
}
