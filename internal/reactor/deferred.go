package reactor

import "github.com/fastserve/fastserve/internal/buffer"

// Defer leaves output where others can send it while the turn runs user code: a
// write by that code, which must not overtake it, or the loop's next tick, should
// the code be slow. The connection must be [Conn.Bare].
func (c *Conn) Defer(out *buffer.Buffer) {
	c.deferred.Store(out)
	if l := c.loop; !l.deferring.Load() {
		l.deferring.Store(true)
		l.scheduleTick()
	}
}

// Reclaim takes the deferred output back. If it reports false the output has been
// sent, and its buffer is gone.
func (c *Conn) Reclaim() bool {
	if c.deferred.Swap(nil) != nil {
		return true
	}
	c.flushDeferred() // waits for whoever took it to finish
	return false
}

func (c *Conn) flushDeferred() { _, _ = c.Write(nil) }

func (l *loop) flushDeferred() {
	if !l.deferring.Swap(false) {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for slot := range l.table.All(Running) {
		if c := slot.Value; c.deferred.Load() != nil {
			go c.flushDeferred()
		}
	}
}
