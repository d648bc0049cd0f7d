package serve1

import (
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/exchange"
	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/internal/socket"
)

// A bodyStream gives a handler the request's body as it arrives.
//
// Any goroutine may read it, even one that outlives the handler. From openStream
// until sealStream it owns the session's input, and after that it reads nothing.
type bodyStream struct {
	sealed atomic.Bool

	mu      sync.Mutex
	session *Session         // under mu; nil once sealed
	reader  reactor.Reader   // under mu
	ctx     *bridge.Context  // gets the trailer
	upload  *exchange.Upload // hears of each wait; may be nil
	err     error            // under mu: what ended it, which is io.EOF if all went well
}

func (s *Session) openStream() *bodyStream {
	s.req.stream = &bodyStream{session: s, reader: reactor.NewReader(s.turn.conn), ctx: s.x.Ctx}
	s.setReadDeadline()
	return s.req.stream
}

// setReadDeadline puts the request's deadline on the connection, where user code can change it.
func (s *Session) setReadDeadline() {
	if s.req.readBy != clock.Never {
		s.req.deadlines = true
		_ = s.x.Peer.Conn.SetReadDeadline(clock.Time(s.req.readBy))
	}
}

// sealStream takes the input back from the stream, if there is one, and returns
// the error that broke it, if any did.
func (s *Session) sealStream() error {
	b := s.req.stream
	if b == nil {
		return nil
	}
	if b.sealed.Store(true); !b.mu.TryLock() {
		_ = s.turn.conn.SetReadDeadline(time.Unix(1, 0)) // ends the reader's wait
		b.mu.Lock()
	}
	defer b.mu.Unlock()
	s.req.stream, b.session = nil, nil
	s.turn.Recheck()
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
	return n, b.err
}

func (b *bodyStream) read(p []byte) (n int, err error) {
	s := b.session
	for n == 0 && !s.req.body.Done() {
		// A large read of bare data goes straight to p.
		if direct := min(s.req.body.Direct(), int64(len(p))); s.in.Len() == 0 && direct >= buffer.Size {
			if n, err = b.receive(p[:direct]); err != nil {
				return 0, err
			}
			_, _ = s.req.body.Next(p[:n], n)
			break
		}
		piece, bad := s.req.body.Next(s.in.Bytes(), len(p))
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
	if s.req.body.Done() {
		return n, io.EOF
	}
	return n, nil
}

// receive blocks until some of the body has come.
func (b *bodyStream) receive(p []byte) (int, error) {
	n, err := b.reader.ReadBy(p, 0)
	if socket.WouldBlock(err) {
		b.upload.Pause()
		n, err = b.reader.ReadBy(p, clock.After(clock.Now(), b.session.x.Settings.ReadTimeout))
	}
	if socket.WouldBlock(err) {
		err = b.session.turn.conn.OpError("read", os.ErrDeadlineExceeded)
	}
	return n, err
}
