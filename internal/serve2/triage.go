package serve2

import (
	"time"

	"github.com/fastserve/fastserve/internal/reactor"
)

// triage is how a connection lets its urgent streams go first. When the loop is congested,
// or the connection's own queue is, every other slice starts urgent streams alone.
// The connection is then postponed, and its next slice starts streams in order.
type triage struct {
	on     bool          // in this slice
	behind bool          // a slice has ended with streams that it had no time for
	queued time.Duration // when the connection became ready for this slice
}

// beginSlice starts the time for which a connection may go on ahead of others.
func (c *Conn) beginSlice(t *reactor.Turn, now time.Duration) {
	c.sliceBegan, c.triage.queued = now, t.Queued
	c.triage.on = t.Triage || c.triage.behind && t.From != reactor.Postponed &&
		c.queued.unsorted != nil && now-c.queued.first.arrived >= reactor.CongestedAfter
}

// findUrgent returns the first urgent stream that it has not looked at before, or nil.
// Looking costs a good part of what a quick request does, so a connection that gets
// through its queue in one slice has only one looked at. It releases c.mu meanwhile.
func (c *Conn) findUrgent() *stream {
	for q := &c.queued; q.unsorted != nil; {
		st := q.unsorted
		if urgent := c.isUrgent(st); q.unsorted == st { // or it was reset
			if q.unsorted = st.next; urgent {
				return st
			}
		}
		if !c.triage.behind {
			break
		}
	}
	return nil
}

// isUrgent parses a queued stream's head into a job that it then gives back, so that the
// stream goes on waiting with nothing but its bytes. It releases c.mu to ask the gate.
func (c *Conn) isUrgent(st *stream) (urgent bool) {
	j := c.driver.idleJob()
	j.conn, j.head, j.marks, j.headErr = c, st.wire.Head, st.wire.Marks, st.headErr
	h := c.newHandle(nil)
	j.begin(h, st.number, c.sliceBegan)
	valid := j.parse() == nil && j.x.Ctx.ParseURI() == nil

	c.mu.Unlock()
	c.driver.Host.Log.Contain(c.conn, func() { urgent = valid && j.x.Urgent() })
	j.free()
	c.mu.Lock()
	c.freeHandle(h, true)
	return urgent
}
