package serve2

import (
	"time"

	"github.com/fastserve/fastserve/internal/buffer"
)

// When a reply makes room for a request that Chromium has queued, and a GOAWAY comes
// just behind that reply, it fails the request and does not try again. So a client that
// has had many streams open within pauseMemory is sent nothing before the GOAWAY until
// it has answered a PING and then opened no stream for pauseQuiet, or for pausePatience.
const (
	pauseMemory   = 3 * time.Second
	pauseQuiet    = 25 * time.Millisecond
	pausePatience = 250 * time.Millisecond
)

// A pause is the silence before a connection's first GOAWAY.
type pause struct {
	manyOpenAt time.Duration
	limit      time.Duration // when it ends at the latest
	requests   uint64        // the connection's, when the client was last seen to fall quiet
	before     buffer.Buffer // the frames up to the PING, which are all that may be sent
}

// manyOpen reports whether the client may be at its limit of streams. The server sees
// fewer open than the client does.
func (c *Conn) manyOpen() bool { return c.live >= min(c.limit, 16) }

func (c *Conn) needsPause(now time.Duration) bool {
	return c.requests >= uint64(c.limit) && (c.manyOpen() || now-c.pause.manyOpenAt <= pauseMemory)
}

func (c *Conn) beginPause(now time.Duration) {
	c.pause.limit = now + pausePatience
	c.ending.phase, c.ending.by = pausing, c.pause.limit
	c.wire.Ping()
	c.pause.before, c.wire.Out = c.wire.Out, buffer.Buffer{}
}

// reviewPause ends a pause that is over. The GOAWAY goes ahead of what was held back.
func (c *Conn) reviewPause(now time.Duration) {
	if p := &c.pause; !c.wire.Pinging() && p.requests != c.requests {
		c.ending.by, p.requests = min(now+pauseQuiet, p.limit), c.requests
	}
	if now < c.ending.by {
		return
	}
	held := c.wire.Out
	c.wire.Out = buffer.Buffer{}
	c.warn(now)
	c.wire.Out.Append(held.Bytes())
	held.Release()
}

// sendable returns the frames that are to be written next.
func (c *Conn) sendable() *buffer.Buffer {
	if c.ending.phase == pausing || c.pause.before.Len() > 0 {
		return &c.pause.before
	}
	return &c.wire.Out
}
