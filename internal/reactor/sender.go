package reactor

import (
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/socket"
)

// maxUnasked bounds what TLS may queue while it reads, in answer to key updates.
const maxUnasked = 4 << 10

var errUnasked = errors.New("the client asks for TLS key updates faster than it reads them")

// A Sender writes without ever blocking, for a protocol that must go on reading.
// What the socket does not take is queued, and the connection gets a turn when there
// is room. The queue lies beneath TLS, whose writes cannot be resumed.
//
// The caller bounds the queue, and calls Send from one goroutine at a time.
type Sender struct {
	conn    *Conn
	sending atomic.Bool // TLS is writing on behalf of Send

	mu       sync.Mutex
	queue    buffer.Buffer // under mu
	inFlight int           // under mu: bytes that a goroutine is writing to a wrapped connection
	moved    time.Duration // under mu: when a backlog last began or shrank
	unasked  int           // under mu: what it has written of its own since the queue was empty
	err      error         // under mu
}

// A Backlog is what a Sender has yet to give to the socket.
type Backlog struct {
	Bytes, Memory int
	Moved         time.Duration // when it last began or shrank
}

// Init takes over the connection's writes, until it is shut.
func (s *Sender) Init(c *Conn) {
	s.conn = c
	c.flags.set(queuesWrites)
	if c.TLS() != nil {
		c.transport.records.sender.Store(s)
	}
}

// Send writes the queue and then p, as far as there is room.
func (s *Sender) Send(p []byte) (Backlog, error) {
	c := s.conn
	if secure := c.TLS(); secure != nil && len(p) > 0 {
		s.sending.Store(true)
		_, err := secure.Write(p) // which comes back to enqueue
		if s.sending.Store(false); err != nil {
			return Backlog{}, err
		}
		p = nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if w := c.wrapped(); w != nil {
		s.queue.Append(p)
		s.handOff(w)
	} else if s.err == nil && s.queue.Len()+len(p) > 0 {
		s.err = c.OpError("write", s.write(p))
	}
	if s.queue.Shrink(); s.queue.Len() == 0 {
		s.unasked = 0
	}
	if s.queue.Len()+s.inFlight == 0 {
		s.moved = 0
	}
	return Backlog{s.queue.Len() + s.inFlight, s.queue.Cap() + s.inFlight, s.moved}, s.err
}

// Pending reports whether Send has anything left to write or to report.
func (s *Sender) Pending() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.queue.Len() > 0 || s.moved != 0 || s.err != nil
}

// enqueue takes a TLS record.
func (s *Sender) enqueue(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.sending.Load() {
		if s.unasked += len(p); s.unasked > maxUnasked {
			return 0, errUnasked
		}
	}
	s.queue.Append(p)
	return len(p), nil
}

// write makes one system call. The caller holds s.mu.
func (s *Sender) write(p []byte) error {
	queued := s.queue.Bytes()
	head, body := queued, p
	if len(head) == 0 {
		head, body = p, nil
	}
	n, err := s.conn.fd.Write(head, body, false)
	if err != nil && !socket.WouldBlock(err) {
		return err
	}
	s.queue.Discard(min(n, len(queued)))
	s.queue.Append(p[max(n-len(queued), 0):])
	if s.queue.Len() == 0 {
		return nil
	}
	if n > 0 || s.moved == 0 {
		s.moved = clock.Now()
	}
	return s.conn.watchWrites()
}

// handOff has a goroutine write the queue, unless one is at work. The caller holds s.mu.
func (s *Sender) handOff(w *wrapped) {
	if s.inFlight > 0 || s.queue.Len() == 0 || s.err != nil {
		return
	}
	out := s.queue
	s.queue, s.inFlight, s.moved = buffer.Buffer{}, out.Len(), clock.Now()
	go func() {
		defer out.Release()
		err := net.ErrClosed
		s.conn.loop.reactor.config.Log.Contain(s.conn, func() { _, err = w.write(out.Bytes()) })
		s.mu.Lock()
		s.inFlight, s.moved, s.err = 0, clock.Now(), s.conn.OpError("write", err)
		s.mu.Unlock()
		s.conn.post(poller.Writable)
	}()
}
