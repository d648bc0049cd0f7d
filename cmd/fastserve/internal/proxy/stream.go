package proxy

import (
	"errors"
	"io"
	"io/fs"
	"sync"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/spool"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/upstream"
)

// A reply goes straight to a client that takes fastClient bytes in each paceCheck,
// which is 100 MB/s. Spooling could only slow that one down.
const (
	paceCheck  = 10 * time.Millisecond
	fastClient = 1 << 20
)

// replyStream is a reply's body as the server reads it, after the handler has
// returned. The server closes it however the reply ends.
//
// The server reads from the backend itself until the reply falls behind. A goroutine
// then takes over, and moves the rest into the spool as fast as the backend sends it.
type replyStream struct {
	// The server's.
	x        *exchange // nil once finished
	gathered []byte    // decoded already, to go first
	end      error     // what Read returns once finished

	// Immutable.
	body    io.Reader
	endless bool // events, of no declared length

	mu       sync.Mutex   // guards the rest, and is held while the server reads body
	pace     *time.Timer  // nil for events
	taken    int          // since the last look at the pace
	queue    *spool.Queue // nil until the goroutine takes over
	spooling sync.WaitGroup
	released bool // the backend's connection is no longer this reply's
}

func (x *exchange) startStream(body io.Reader) error {
	h, out := &x.reply, &x.ctx.Response
	length := max(h.length, chunked)
	s := &replyStream{x: x, body: body, gathered: x.wire, endless: length == chunked && h.events}
	if s.endless {
		if _, err := x.conn.Detach(); err != nil {
			return err
		}
		x.judge(nil)
	} else {
		x.conn.OutlastDrain()
	}
	if h.length == chunked {
		x.copyReplyHead(chunkedBody)
	} else {
		x.copyReplyHead(plainBody)
	}
	if h.status >= fasthttp.StatusMultipleChoices {
		x.closeIfUploading()
	}
	if length == chunked && !s.endless {
		out.SetBodyStream(bulkStream{s}, length)
	} else {
		out.SetBodyStream(s, length)
	}
	// fasthttp flushes each chunk, so a head can go with a first one that is here.
	// It buffers a body of known length unless the head has gone before it.
	out.ImmediateHeaderFlush = length != chunked || len(s.gathered) == 0
	if !s.endless {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.pace = time.AfterFunc(paceCheck, func() { s.checkPace(x) })
	}
	return nil
}

// checkPace becomes the goroutine that spools, if the reply is not moving fast.
func (s *replyStream) checkPace(x *exchange) {
	s.mu.Lock()
	behind := !s.released && s.taken < fastClient
	if behind {
		s.queue = x.proxy.spool.NewQueue()
		s.spooling.Add(1)
	} else if s.taken = 0; !s.released {
		s.pace.Reset(paceCheck)
	}
	s.mu.Unlock()
	if !behind {
		return
	}

	defer s.spooling.Done()
	_, err := pump(s.queue, s.body)
	if err == nil {
		err = io.EOF
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.released {
		s.queue.End(s.release(x, err))
	}
}

// release gives the backend's connection back once body has returned err, and returns
// how the client's reply is to end. That is before the client has the last bytes,
// so that the connection is there for its next request.
func (s *replyStream) release(x *exchange, err error) error {
	complete := err == io.EOF //nolint:errorlint // only the bare one is a body's end
	switch {
	case complete:
	case s.endless && errors.Is(x.conn.Err(), upstream.ErrCancelled):
		err = io.EOF // a drain: the client will reconnect elsewhere
	default:
		err = x.reportCutReply(err)
	}
	s.released = true
	x.releaseBackend(complete)
	return err
}

// Read fails if the backend's body is cut short, and the server then closes the
// client's connection without completing the reply.
func (s *replyStream) Read(p []byte) (int, error) {
	if s.x == nil {
		return 0, s.end
	}
	if len(s.gathered) > 0 {
		n := copy(p, s.gathered)
		s.gathered = s.gathered[n:]
		return n, nil
	}
	n, err := s.next(p)
	if errors.Is(err, io.EOF) && s.x.reply.length == chunked {
		s.x.copyTrailer()
	}
	if err != nil {
		s.finish(err)
	}
	return n, err
}

func (s *replyStream) next(p []byte) (int, error) {
	s.mu.Lock()
	if queue := s.queue; queue != nil {
		s.mu.Unlock()
		return queue.Read(p)
	}
	defer s.mu.Unlock()
	n, err := s.body.Read(p)
	if s.taken += n; err != nil {
		err = s.release(s.x, err)
	}
	return n, err
}

// Close drops the backend's connection, unless the body has been read to its end.
func (s *replyStream) Close() error {
	if s.x != nil {
		s.finish(fs.ErrClosed)
	}
	return nil
}

func (s *replyStream) finish(end error) {
	s.mu.Lock()
	if !s.released {
		s.released = true
		s.x.conn.Discard() // which ends a wait for the backend
	}
	if s.pace != nil {
		s.pace.Stop()
	}
	if s.queue != nil {
		s.queue.Close() // and this one for room
	}
	s.mu.Unlock()
	s.spooling.Wait()
	s.x.finish(false)
	s.x, s.gathered, s.end = nil, nil, end
}

// bulkStream is a replyStream of unknown length that sends larger chunks than the
// 4 KiB that fasthttp would read.
type bulkStream struct{ *replyStream }

func (bulkStream) SupportsBodyWriteTo() bool { return true }

func (s bulkStream) WriteTo(w io.Writer) (int64, error) { return pump(w, s.replyStream) }

// pump copies through a pooled buffer. It hides the methods with which either
// side would bring its own.
func pump(dst io.Writer, src io.Reader) (int64, error) {
	buf := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buf)
	return io.CopyBuffer(struct{ io.Writer }{dst}, struct{ io.Reader }{src}, buf[:])
}
