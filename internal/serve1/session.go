// Package serve1 drives HTTP/1 on a connection: it reads and frames requests, takes
// each through an exchange, and writes the replies in order.
//
// It does not know when a connection runs, which is the reactor's business, nor what
// the gate and the handler decide, which is the exchange's.
package serve1

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/internal/stats"
)

// A Driver serves HTTP/1 for one server. It is safe for concurrent use.
type Driver struct {
	Host *exchange.Host
	// Preface, if not nil, is offered a cleartext connection that begins as HTTP/2
	// does, with the bytes read so far. It takes the rest of the turn.
	Preface func(*reactor.Turn, buffer.Buffer)

	sessions, writers sync.Pool // of *Session and *bufio.Writer
}

// A Session is the working memory for serving HTTP/1. It owns a connection for one
// turn, and keeps it between turns only in the middle of a request, or to time input
// that begins none. It belongs to the runner whose turn it is.
type Session struct {
	driver *Driver
	x      exchange.Exchange
	turn   turn
	req    request

	scanner  http1.Scanner // and the latest head
	in       buffer.Buffer
	out      *buffer.Buffer // a pointer, so that a handler's write can take it over
	deferred bool           // the connection has out, from one pipelined reply until the next

	quietSince atomic.Int64 // when it began to stay with an idle connection, or 0
}

// turn is what lasts for one turn.
type turn struct {
	*reactor.Turn
	conn    *reactor.Conn // also after the turn has let it go
	started time.Duration
	waited  time.Duration // in the queue
}

// A stage is how far a request has come.
type stage uint8

const (
	between    stage = iota // requests
	inHead                  // from its first byte
	postponed               // its head is parsed, and it waits for a turn in which to ask the gate
	inBody                  // admitted
	received                // the handler or a refusal is next
	replying                // some of the reply may have been sent
	discarding              // answered, and the rest of its body is being skipped
)

// request is what lasts for one request.
type request struct {
	stage   stage
	body    http1.Body
	stream  *bodyStream // if the handler reads the body as it arrives
	timer   *time.Timer // while parked
	sending []byte      // the body of the write in progress

	began, progress time.Duration // the first and the latest bytes came
	readBy          time.Duration // fasthttp's ReadTimeout ends

	refused       bool // it has its reply, and the handler is not called
	composed      bool // what is left of its reply is the output buffer and a body in memory
	isHead        bool // as it was before the handler could change it
	deadlines     bool // the connection has some that were set for it
	writeDeadline bool // one of them is for the reply
}

// Get returns a session that owns no connection.
func (d *Driver) Get() *Session {
	if s, ok := d.sessions.Get().(*Session); ok {
		return s
	}
	s := &Session{driver: d, out: new(buffer.Buffer)}
	s.x.Init(d.Host)
	return s
}

// Put takes back a session that owns no connection.
func (d *Driver) Put(s *Session) {
	s.trim()
	s.turn, s.x.Peer = turn{}, bridge.Conn{}
	d.sessions.Put(s)
}

// Serve runs a turn of the connection that the session owns. It reports whether
// the session is free for another once the runner has settled that turn.
func (s *Session) Serve(t *reactor.Turn) (free bool) {
	s.beginTurn(t)
	return s.endTurn(s.serve())
}

// serve is the request path. It returns the state that the connection moves to.
func (s *Session) serve() reactor.State {
	for {
		if err := s.receive(); err != nil {
			return s.interrupted(err)
		}
		if !s.req.refused {
			s.callHandler()
		}
		s.advise()
		if next := s.reply(); next != reactor.Running {
			return next
		}
	}
}

func (s *Session) beginTurn(t *reactor.Turn) {
	c, x := t.Conn, &s.x
	s.turn = turn{Turn: t, conn: c}
	x.Settings, x.Tally.Shard = x.Host.Settings.Load(), c.Stats()
	x.Peer = bridge.Conn{Conn: c.User(), ID: c.ID(), Opened: clock.Time(t.Opened), TLS: c.IsTLS()}
	if x.Renew() { // the cancellation may have been meant for this connection
		t.Recheck()
	}
	if s.in.Len() > 0 || s.req.stage == postponed {
		s.readClock()
	}
}

func (s *Session) endTurn(next reactor.State) (free bool) {
	if next == reactor.Hijacked { // and its user may still have the context and the input
		return false
	}
	since := s.x.Now
	if quiet := s.quietSince.Load(); quiet != 0 && (next == reactor.Fresh || next == reactor.Idle) {
		since = time.Duration(quiet)
	} else if next == reactor.Postponed {
		since -= s.turn.waited // so that the gate sees both waits
	} else if free = next != reactor.Waiting && next != reactor.Ready; free {
		s.Release()
	}
	if next != handedOver {
		s.turn.End(next, since, !free)
	}
	return free
}

// handedOver stands for the state of a connection whose turn HTTP/2 has taken.
const handedOver = reactor.Hijacked + 1

// readClock is called before a turn uses the time. Most turns begin with a read,
// and call it after that: a request's time must not precede its last byte.
func (s *Session) readClock() {
	s.x.Now = clock.Now()
	if t := &s.turn; t.started == 0 {
		t.started, t.waited = s.x.Now, s.x.Now-t.Queued
	} else if s.req.stage == between {
		t.waited = 0 // this request came after the wait in the queue
	}
}

// callHandler runs the handler with the connection in order for it.
func (s *Session) callHandler() {
	if s.x.Host.CancelOnDisconnect {
		s.watchClient()
	}
	if s.x.Tally.Shard.Running.Load() > 0 { // another handler is blocked, so this one may be
		s.trim()
	}
	ctx := s.x.Ctx
	timedOut := s.x.Handle()
	if either, write := ctx.TakeDeadlines(); either {
		s.req.deadlines, s.req.writeDeadline = true, write
	}
	var body []byte
	if reply := &s.x.Ctx.Response; !reply.IsBodyStream() {
		if body = reply.Body(); len(body) > buffer.Size && !s.req.isHead && !s.x.Ctx.Hijacked() {
			s.x.FitReply()
			body = reply.Body()
		}
	}
	if s.deferred {
		s.reclaim(body)
	}
	switch {
	case timedOut && s.req.stream != nil:
		s.turn.conn.Finish(stats.Handler) // it may read on, or have stopped anywhere
	case timedOut:
		s.turn.Recheck() // the news may have gone to the old context
	}
}

// watchClient cancels a request whose client has left already. The loop does that
// for one whose client leaves later.
func (s *Session) watchClient() {
	if s.turn.PeerLeft() {
		s.x.Cancel()
	}
	// A handler that upgrades may read the listener's connection itself.
	if c, h := s.turn.conn, &s.x.Ctx.Request.Header; !c.Bare() && !h.ConnectionUpgrade() && !h.IsConnect() {
		c.WatchPeer()
	}
}

// Cancel closes Done for the request in progress.
func (s *Session) Cancel() { s.x.Cancel() }

// InFlight reports whether the session has work for its connection.
func (s *Session) InFlight() bool { return s.quietSince.Load() == 0 }

// Release frees what the session holds for its connection.
func (s *Session) Release() {
	s.output()
	if s.req.stage != between || s.x.InUse() {
		s.stopTimer()
		_ = s.sealStream()
		s.x.EndSafely(s.turn.conn)
		s.req = request{}
	}
	s.x.Tally.Flush()
	s.endQuiet()
	s.in.Reset()
	s.out.Reset()
}

// trim gives back the buffers that are empty. A session keeps them from one quick
// turn to the next, but not through a wait.
func (s *Session) trim() {
	if !s.deferred {
		s.out.Trim()
	}
	if s.req.stream == nil {
		s.in.Trim()
	}
}
