package engine

import (
	"time"

	"github.com/fastserve/fastserve/conntable"
	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/stats"
)

// A session is the working memory for serving HTTP/1. A connection borrows one
// for each turn, and keeps it between turns only in the middle of a request. It
// belongs to the runner whose turn it is.
type session struct {
	exchange
	turn
	request

	scanner http1.Scanner // and the latest head
	in      buffer.Buffer
	out     *buffer.Buffer // a pointer, so that a handler's write can take it over
}

// A turn is one run of a connection, from ready until it has to wait.
type turn struct {
	conn      *conn
	life      conntable.Counters // the slot's; Requests is written back
	queued    time.Duration      // when it became ready
	started   time.Duration
	waited    time.Duration // in the queue
	dismissal stats.Reason
	closing   stats.Reason // why the connection ends, once that is decided
	reads     int
	sawInput  bool // bytes were read that no request has accounted for
	hungUp    bool // a short read does not prove that the socket is drained
	drained   bool // reading again would only find EAGAIN
}

// A stage is how far a request has come.
type stage uint8

const (
	between    stage = iota // requests
	inHead                  // from its first byte
	inBody                  // admitted
	received                // the handler or a refusal is next
	replying                // some of the reply may have been sent
	discarding              // answered, and the rest of its body is being skipped
)

// request is the state of the request in progress.
type request struct {
	stage  stage
	body   http1.Body
	stream *bodyStream // if the handler reads the body as it arrives
	timer  *time.Timer // while parked

	began, progress time.Duration // the first and the latest bytes came
	readBy          time.Duration // fasthttp's ReadTimeout ends

	refused       bool         // it has its reply, and the handler is not called
	holding       bool         // the connection has s.out while the handler runs
	isHead        bool         // as it was before the handler could change it
	last          stats.Reason // why its reply is the connection's last, if it is
	deadlines     bool         // the connection has some that were set for it
	writeDeadline bool         // one of them is for the reply
}

func (s *Server) newSession() *session {
	if ses, ok := s.sessions.Get().(*session); ok {
		return ses
	}
	ses := &session{out: new(buffer.Buffer)}
	ses.server = s
	ses.newContext()
	return ses
}

// serve runs one turn, and returns the state that the connection moves to. It is
// the request path.
func (s *session) serve() state {
	if next := s.beginTurn(); next != running {
		return next
	}
	for {
		if err := s.receive(); err != nil {
			return s.interrupted(err)
		}
		if !s.refused {
			s.callHandler()
		}
		s.advise()
		if next := s.reply(); next != running {
			return next
		}
	}
}

// beginTurn returns running if the turn is for HTTP/1 requests.
func (s *session) beginTurn() state {
	c := s.conn
	s.settings, s.tally.Shard = s.server.settings.Load(), c.loop.stats
	s.config = s.server.config
	s.peer = bridge.Conn{Conn: c.user(), ID: c.id, Opened: clock.Time(s.life.Opened), TLS: c.isTLS()}
	switch {
	case s.closing != stats.None:
		s.readClock()
		return s.linger()
	case s.dismissal == stats.Rejected:
		s.readClock()
		return s.turnAway()
	case s.peer.TLS && !c.layers.secured:
		s.readClock()
		return s.handshake()
	case s.in.Len() > 0:
		s.readClock()
	}
	return running
}

// readClock is called before a turn uses the time. Most turns begin with a read,
// and call it after that: a request's time must not precede its last byte.
func (s *session) readClock() {
	s.now = clock.Now()
	if s.started == 0 {
		s.started, s.waited = s.now, s.now-s.queued
	} else if s.stage == between {
		s.waited = 0 // this request came after the wait in the queue
	}
}

// callHandler runs the handler with the connection in order for it.
func (s *session) callHandler() {
	if s.server.cancelOnDisconnect {
		s.watchClient()
	}
	if s.tally.Shard.Running.Load() > 0 { // another handler is blocked, so this one may be
		s.trim()
	}
	s.lendOutput()
	ctx := s.ctx
	timedOut := s.handle()
	s.reclaimOutput()
	if either, write := ctx.TakeDeadlines(); either {
		s.deadlines, s.writeDeadline = true, write
	}
	switch {
	case timedOut && s.stream != nil:
		s.endWith(stats.Handler) // it may read on, or have stopped anywhere
	case timedOut:
		s.hungUp = true // the news may have gone to the old context
	}
}

// watchClient cancels a request whose client has left already. The loop does that
// for one whose client leaves later.
func (s *session) watchClient() {
	if s.hungUp && s.conn.peerLeft() {
		s.ctx.Cancel()
	}
	// A handler that upgrades may read the listener's connection itself.
	if f, h := s.conn.foreign(), &s.ctx.Request.Header; f != nil && !h.ConnectionUpgrade() && !h.IsConnect() {
		f.watch()
	}
}

// endWith makes this request the connection's last, unless it is already.
func (s *session) endWith(why stats.Reason) {
	if s.last == stats.None {
		s.last = why
	}
}

// detach ends the connection's loan of the session before the turn ends.
func (s *session) detach() {
	s.conn.loop.mu.Lock()
	defer s.conn.loop.mu.Unlock()
	if s.conn.session == s {
		s.conn.session = nil
	}
}

// clear frees what the session holds for its connection.
func (s *session) clear() {
	if s.stage != between || s.inUse {
		s.stopTimer()
		_ = s.sealStream()
		s.endSafely(s.conn)
		s.request = request{}
	}
	s.tally.Flush()
	s.in.Reset()
	s.out.Reset()
}

// trim gives back the buffers that are empty. A session keeps them from one quick
// turn to the next, but not through a wait.
func (s *session) trim() {
	s.out.Trim()
	if s.stream == nil {
		s.in.Trim()
	}
}
