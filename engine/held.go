package engine

import "github.com/fastserve/fastserve/internal/buffer"

// lendOutput leaves the replies to earlier pipelined requests where others can send
// them while the next handler runs: a write by that handler, which must not
// overtake them, or the loop's next pulse, should the handler be slow.
func (s *session) lendOutput() {
	if s.holding = s.out.Len() > 0; !s.holding {
		return
	}
	s.conn.held.Store(s.out)
	if l := s.conn.loop; !l.holding.Load() {
		l.holding.Store(true)
		l.schedulePulse()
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
	if !l.holding.Swap(false) {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for slot := range l.table.All(running) {
		if c := slot.Value; c.held.Load() != nil {
			go c.flushHeld()
		}
	}
}
