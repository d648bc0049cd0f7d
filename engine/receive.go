package engine

import (
	"errors"
	"io"
	"math"
	"net"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

const (
	// A connection with more to do goes to the back of the queue after turnLength
	// or turnReads, so that it cannot starve the others. Going there costs a few
	// microseconds, which is under 1% of either.
	turnLength = time.Millisecond
	turnReads  = 16

	// streamPrefetch is how much of a streamed body fasthttp waits for before it
	// calls the handler.
	streamPrefetch = 8 << 10
)

var (
	errYield     = errors.New("the turn is over")
	errDisagreed = errors.New("fasthttp read another body length")
)

// receive reads, frames and admits the next request, going on from wherever the
// last turn stopped. It never waits for a buffered request's bytes: it returns
// socket.ErrWouldBlock instead.
func (s *session) receive() error {
	if s.stage == discarding {
		if err := s.readBody(); err != nil {
			return err
		}
		s.stopTimer()
		s.end()
		s.request, s.sawInput = request{}, false
	}
	if s.stage < inBody {
		if err := s.readHead(); err != nil {
			return err
		}
		if err := s.acceptHead(); err != nil {
			return err
		}
	}
	if !s.refused {
		if err := s.takeBody(); err != nil {
			return err
		}
		s.refused = !s.endLease() && !s.admit(s.waited)
	}
	s.stopTimer()
	s.stage = received
	// After the hooks, which may have changed these, and before the handler can.
	if s.isHead = s.ctx.IsHead(); s.ctx.Request.Header.ConnectionClose() {
		s.endWith(stats.Client)
	}
	if s.conn.status.has(isClosed) {
		return net.ErrClosed
	}
	// Only a cleartext socket can put held replies ahead of a handler's own write.
	if s.out.Len() > 0 && (s.conn.layers != nil || s.stream != nil) {
		return s.flush()
	}
	return nil
}

func (s *session) readHead() error {
	for {
		if s.stage == between && s.in.Len() > 0 {
			if s.now-s.started > turnLength {
				return errYield
			}
			if s.in.Discard(http1.BlankPrefix(s.in.Bytes())); s.in.Len() > 0 {
				s.beginRequest()
			}
		}
		if s.stage == inHead {
			if done, err := s.scanner.Scan(s.in.Bytes(), s.settings.maxHead); err != nil {
				return err
			} else if done {
				return nil
			}
		}
		if err := s.fill(); err != nil {
			return err
		}
	}
}

func (s *session) beginRequest() {
	s.stage, s.dismissal, s.conn.strays = inHead, stats.None, 0
	s.began, s.progress = s.now, s.now
	s.scanner.Reset()
	if s.life.Requests++; s.life.Requests == 1 && !s.peer.TLS {
		s.readBy = clock.After(s.life.Opened, s.server.base.ReadTimeout)
	} else {
		s.readBy = clock.After(s.now, s.server.base.ReadTimeout)
	}
	s.begin(s.life.Requests)
	if s.server.base.ConnState != nil {
		s.conn.report(fasthttp.StateActive)
		s.now = clock.Now()
	}
}

// acceptHead parses a complete head and decides whether its body is wanted.
func (s *session) acceptHead() error {
	head, req := &s.scanner.Head, &s.ctx.Request
	if err := s.ctx.TakeHead(s.in.Bytes()[:head.Size], head); err != nil {
		return err
	}
	s.in.Discard(head.Size)
	s.noteHead(head.Size, head.Count)
	s.isHead = req.Header.IsHead()
	if theirs := int64(req.Header.ContentLength()); theirs != head.Length && (theirs >= -1 || head.Length != 0) {
		return errDisagreed
	}
	if err := s.inspect(head.Length); err != nil {
		return err
	}
	if s.config.ReadTimeout > 0 {
		s.readBy = clock.After(s.now, s.config.ReadTimeout)
	}
	s.stage = inBody
	s.body.Start(head.Length, s.settings.maxHead)

	expects := head.Expect && req.MayContinue()
	if expects && !s.meetsExpectation() {
		s.refused, s.last = true, stats.Refused
		return nil
	}
	if s.delivery != streamed {
		if err := s.body.Limit(int64(s.config.MaxRequestBodySize)); err != nil {
			return err
		}
	}
	switch s.refused = !s.arrive(s.waited); {
	case expects && !s.refused:
		s.out.Append([]byte("HTTP/1.1 100 Continue\r\n\r\n"))
		return s.flush()
	case expects && !s.body.Done():
		s.endWith(stats.Refused) // there is no telling whether the body will follow
	}
	return nil
}

// meetsExpectation asks the server's hooks about Expect: 100-continue.
func (s *session) meetsExpectation() bool {
	status := fasthttp.StatusContinue
	if base := s.server.base; base.ExpectHandler != nil {
		status = base.ExpectHandler(&s.ctx.RequestCtx)
	} else if base.ContinueHandler != nil && !base.ContinueHandler(&s.ctx.Request.Header) {
		status = fasthttp.StatusExpectationFailed
	}
	if s.now = clock.Now(); status != fasthttp.StatusContinue {
		s.ctx.SetStatusCode(status)
	}
	return status == fasthttp.StatusContinue
}

// takeBody gets as much of the body as the handler needs before it starts.
func (s *session) takeBody() error {
	length := s.scanner.Length
	if s.delivery == streamed {
		for int64(s.in.Len()) < min(length, streamPrefetch, int64(s.config.MaxRequestBodySize)) {
			if err := s.fill(); err != nil {
				return err
			}
		}
		s.streamBody(s.openStream(), length)
		return nil
	}
	if err := s.readBody(); err != nil {
		return err
	}
	switch {
	case s.delivery == asForm && s.body.Done():
		return s.parseForm(io.MultiReader())
	case s.delivery == asForm: // too large to hold: it goes to disk as it arrives
		s.awaitBody()
		if err := s.flush(); err != nil {
			return err
		}
		err := s.parseForm(s.openStream())
		if failure := s.sealStream(); failure != nil {
			return failure
		}
		return err
	case length == http1.Chunked && s.bodySize == 0:
		s.ctx.Request.Header.SetContentLength(0)
	}
	return nil
}

// readBody decodes the body into the request or, when discarding, into nothing.
func (s *session) readBody() error {
	keep := s.stage != discarding
	for !s.body.Done() && (s.delivery != asForm || s.bodySize < formMemory) {
		piece, bad := s.body.Next(s.in.Bytes(), math.MaxInt)
		var err error
		switch {
		case bad != nil:
			return bad
		case piece.Used == 0:
			err = s.fill()
		case keep && piece.Data != nil:
			err = s.keep(piece.Data, s.scanner.Length)
		case keep && piece.Trailer != nil:
			err = s.ctx.ParseTrailer(piece.Trailer)
		}
		if err != nil {
			return err
		}
		s.in.Discard(piece.Used)
	}
	return nil
}

// fill adds to the input what has arrived. It is called only when the input holds
// no complete request, so whatever a client sends ahead waits in the kernel.
func (s *session) fill() error {
	switch {
	case s.drained && s.conn.layers == nil:
		return socket.ErrWouldBlock
	case s.reads >= turnReads:
		return errYield
	}
	n, err := s.read(s.in.Spare())
	if n > 0 || s.started == 0 {
		s.readClock()
	}
	if s.in.Commit(n); n == 0 {
		return err
	}
	s.reads++
	s.progress = s.now
	return nil
}

// read reads what has arrived, decrypted if need be, without blocking.
func (s *session) read(p []byte) (int, error) {
	if l := s.conn.layers; l != nil && l.tls != nil {
		return l.records.poll(s, l.tls, p)
	}
	return s.readSocket(p)
}

func (s *session) readSocket(p []byte) (n int, err error) {
	switch f := s.conn.foreign(); {
	case f != nil:
		n, err = f.read(p)
	case s.drained:
		err = socket.ErrWouldBlock
	default:
		// Whatever comes after a short read raises a new event, so no second read is
		// needed to see EAGAIN. An end of input that came with the data raises none.
		n, err = s.conn.fd.Read(p)
		s.drained = n < len(p) && !s.hungUp && (err == nil || socket.WouldBlock(err))
	}
	s.sawInput = s.sawInput || n > 0
	return n, err
}
