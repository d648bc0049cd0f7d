package serve2

import (
	"io"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/http2"
	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/internal/socket"
)

// receive reads and acts on the frames that have come. Only a client that is not
// reading its own replies is made to wait: credit and resets arrive here too.
func (c *Conn) receive(t *reactor.Turn) {
	if c.readFrames(t); c.malformed != nil {
		c.driver.Host.Log.Failed("bad request", c.conn, c.malformed)
		c.malformed = nil
	}
}

func (c *Conn) readFrames(t *reactor.Turn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.wantsInput() && !t.Spent() && c.unread {
		c.mu.Unlock()
		n, err := t.Read(c.in.Spare())
		c.in.Commit(n)
		c.mu.Lock()

		if c.in.Len() > 0 {
			c.consume(t.Queued)
		}
		if socket.WouldBlock(err) || err == nil && t.Drained() {
			c.unread = false
		} else if err != nil {
			c.endInput(err)
		}
	}
	if c.in.Shrink(); !c.wire.AwaitsHead(c.in.Bytes()) {
		c.headSince = 0
	} else if c.headSince == 0 {
		c.headSince = clock.Now()
	}
	if c.in.Len() > 0 || c.headSince != 0 {
		c.memory.inputMoved = clock.Now()
	}
}

func (c *Conn) wantsInput() bool {
	return !c.ending.inputEnded && c.ending.phase < failed && !c.congested()
}

// consume acts on the whole frames in the input, which came at the given instant.
func (c *Conn) consume(arrived time.Duration) {
	for {
		e, used, err := c.wire.Receive(c.in.Bytes(), arrived)
		if e.Kind != http2.Nothing {
			c.dispatch(&e, arrived)
		}
		if err != nil {
			c.fail(err, arrived)
			c.in.Reset()
		}
		if used == 0 || err != nil {
			return
		}
		if c.in.Discard(used); !c.wire.InBlock() {
			c.headSince = 0
		}
	}
}

func (c *Conn) dispatch(e *http2.Event[*stream], arrived time.Duration) {
	if e.Err != nil && e.Err.Code != http2.RefusedStream {
		c.conn.Stats().ProtocolError(fasthttp.StatusBadRequest)
		c.malformed = e.Err
	}
	if e.Stream == nil {
		return
	}
	st := e.Stream.Value
	switch e.Kind {
	case http2.Request:
		c.open(st, arrived)
		return
	case http2.Data:
		c.keep(st, e.Data, arrived)
	case http2.Trailer:
		c.keepTrailer(st)
	case http2.Reset:
		c.abort(st, errReset)
		return
	}
	st.wake()
	c.freeIfEnded(st)
}

// open queues a new stream.
func (c *Conn) open(st *stream, arrived time.Duration) {
	c.live++
	c.requests++
	if c.idleSince = arrived; c.manyOpen() {
		c.pause.manyOpenAt = arrived
	}
	st.conn, st.number, st.arrived, st.readMoved = c, c.requests, arrived, arrived
	st.window = http2.InitialWindow
	c.queued.push(st)
	if st.wire.TooLarge {
		st.wire.Head, st.wire.Marks, st.bodyErr, st.headErr = nil, nil, http1.ErrHeadTooLarge, http1.ErrHeadTooLarge
	} else if !c.hold(st, st.headMemory()) {
		c.hold(st, -st.headMemory())
		st.wire.Head, st.wire.Marks, st.bodyErr, st.headErr = nil, nil, exchange.ErrOverBudget, exchange.ErrOverBudget
	}
}

// keep adds to a stream's unread body, unless no one will read it.
func (c *Conn) keep(st *stream, data []byte, arrived time.Duration) {
	if st.bodyErr != nil || len(data) == 0 {
		return
	}
	before := st.body.Cap()
	st.body.Append(data)
	st.readMoved = max(st.readMoved, arrived)
	// An admitted body has been promised its window, which bounds it.
	if !c.hold(st, st.body.Cap()-before) && !st.admitted {
		c.failBody(st, exchange.ErrOverBudget)
	}
}

// endInput deals with a client that will send no more. One that has only shut its
// sending side still gets the replies for which it has given credit.
func (c *Conn) endInput(err error) {
	if err != io.EOF && err != io.ErrUnexpectedEOF { //nolint:errorlint // readers return them bare
		c.lose(err)
		return
	}
	c.ending.inputEnded = true
	c.in.Reset()
	for _, st := range c.snapshot() {
		if st.wire.Receiving() {
			c.failBody(st, io.ErrUnexpectedEOF)
		}
		if st.job != nil {
			st.job.x.Cancel()
		}
	}
}
