package engine

import (
	"time"

	"github.com/fastserve/fastserve/internal/buffer"
)

// holdLimit bounds how long a finished reply waits to share a write with that of
// the request pipelined behind it.
const holdLimit = 20 * time.Millisecond

// lendOutput leaves the replies to earlier pipelined requests where others can send
// them while the next handler runs: a write by that handler, which must not
// overtake them, or the loop's timer, should the handler be slow.
func (s *session) lendOutput() {
	if s.holding = s.out.Len() > 0; !s.holding {
		return
	}
	s.conn.held.Store(s.out)
	if l := s.conn.loop; !l.holding.Load() && !l.holding.Swap(true) {
		l.holdTimer.Reset(holdLimit)
	}
}

func (s *session) reclaimOutput() {
	if s.holding && s.conn.held.Swap(nil) == nil {
		s.out = new(buffer.Buffer)
		s.conn.flushHeld() // waits for whoever took them to finish
	}
	s.holding = false
}

func (c *conn) flushHeld() { _, _ = c.Write(nil) }

func (l *loop) flushHeld() {
	l.holding.Store(false)
	l.mu.Lock()
	defer l.mu.Unlock()
	for slot := range l.table.All(running) {
		if c := slot.Value; c.held.Load() != nil {
			go c.flushHeld()
		}
	}
}
