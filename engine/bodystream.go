package engine

import (
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/socket"
)

// A bodyStream gives a handler the request's body as it arrives.
//
// Any goroutine may read it, even one that outlives the handler. From openStream
// until sealStream it owns the session's input, and after that it reads nothing.
type bodyStream struct {
	sealed atomic.Bool

	mu      sync.Mutex
	session *session        // under mu; nil once sealed
	ctx     *bridge.Context // gets the trailer
	err     error           // under mu: what ended it, which is io.EOF if all went well
}

func (s *session) openStream() *bodyStream {
	s.stream = &bodyStream{session: s, ctx: s.ctx}
	if s.readBy != clock.Never {
		s.deadlines = true
		_ = s.peer.Conn.SetReadDeadline(clock.Time(s.readBy))
	}
	return s.stream
}

// sealStream takes the input back from the stream, if there is one, and returns
// the error that broke it, if any did.
func (s *session) sealStream() error {
	b := s.stream
	if b == nil {
		return nil
	}
	if b.sealed.Store(true); !b.mu.TryLock() {
		_ = s.conn.setDeadline(reading, 1) // ends the reader's wait
		b.mu.Lock()
	}
	defer b.mu.Unlock()
	s.stream, s.drained, s.hungUp, b.session = nil, false, true, nil
	if b.err == io.EOF { //nolint:errorlint // set bare by read
		return nil
	}
	return b.err
}

func (b *bodyStream) Read(p []byte) (n int, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.err != nil:
	case b.sealed.Load():
		return 0, net.ErrClosed
	case len(p) > 0:
		n, b.err = b.read(p)
	}
	return n, fasthttpError(b.err)
}

func (b *bodyStream) read(p []byte) (n int, err error) {
	s := b.session
	for n == 0 && !s.body.Done() {
		// A large read of bare data goes straight to p.
		if direct := min(s.body.Direct(), int64(len(p))); s.in.Len() == 0 && direct >= buffer.Size {
			if n, err = b.receive(p[:direct]); err != nil {
				return 0, err
			}
			_, _ = s.body.Next(p[:n], n)
			break
		}
		piece, bad := s.body.Next(s.in.Bytes(), len(p))
		switch {
		case bad != nil:
			return 0, bad
		case piece.Used == 0:
			var got int
			got, err = b.receive(s.in.Spare())
			s.in.Commit(got)
		case piece.Trailer != nil:
			err = b.ctx.ParseTrailer(piece.Trailer)
		}
		if err != nil {
			return 0, err
		}
		n = copy(p, piece.Data)
		s.in.Discard(piece.Used)
	}
	if s.body.Done() {
		return n, io.EOF
	}
	return n, nil
}

// receive blocks until some of the body has come.
func (b *bodyStream) receive(p []byte) (int, error) {
	s := b.session
	c, turn := s.conn, &s.conn.blockingState().turns[reading]
	for stallsAt := clock.After(clock.Now(), s.settings.readTimeout); !c.expired(reading); {
		s.drained = false
		n, err := s.read(p)
		switch {
		case n > 0:
			return n, nil
		case err == io.EOF: //nolint:errorlint // readers return it bare
			return 0, io.ErrUnexpectedEOF
		case !socket.WouldBlock(err):
			return 0, c.opError("read", err)
		case clock.Now() >= stallsAt:
			return 0, c.opError("read", os.ErrDeadlineExceeded)
		}
		turn.Lock()
		err = c.await(reading, stallsAt)
		turn.Unlock()
		if err != nil {
			return 0, c.opError("read", err)
		}
	}
	return 0, c.opError("read", os.ErrDeadlineExceeded)
}
