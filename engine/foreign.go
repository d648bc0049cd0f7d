package engine

import (
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/panjf2000/gnet/v2/pkg/pool/byteslice"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

// idleRead is the buffer that a foreign connection waits with.
const idleRead = 4 << 10

// A foreign connection is any net.Conn whose descriptor the loops cannot poll.
//
// It is made to look like a non-blocking socket, so that the rest of the engine
// has one way to read. A read that finds nothing starts a goroutine on a blocking
// one, which then posts the event that the poller would have.
type foreign struct {
	net.Conn
	conn     *conn
	secure   handshaker  // the Conn, if its listener put TLS on it
	watchdog *time.Timer // under the turn to write

	mu       sync.Mutex
	pending  bool          // under mu: a goroutine is reading
	watching bool          // under mu: read on past any data, to see the client leave
	shaken   bool          // under mu: any handshake is over
	bulk     bool          // under mu: the last read filled its buffer
	cleared  bool          // under mu: the pending read's deadline has been withdrawn
	in       buffer.Buffer // under mu
	err      error         // under mu: what follows in
}

// handshaker is how fasthttp recognises TLS.
type handshaker interface {
	Handshake() error
	ConnectionState() tls.ConnectionState
}

func newForeign(c *conn, nc net.Conn) *foreign {
	f := &foreign{Conn: nc, conn: c}
	f.secure, _ = nc.(handshaker)
	f.shaken = f.secure == nil
	return f
}

func (f *foreign) read(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.watching = false
	switch err := f.err; {
	case f.in.Len() > 0:
		return f.in.Read(p), nil
	case isTimeout(err): // which a later deadline may undo
		f.err = nil
		return 0, err
	case err != nil:
		return 0, err
	}
	f.fetch()
	return 0, socket.ErrWouldBlock
}

// watch arranges for an event when there is something to read, and one when the
// input ends, unless a buffer's worth comes before that.
func (f *foreign) watch() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.watching = true
	f.fetch()
}

// fetch starts a read, or the handshake before the first. The caller holds f.mu.
func (f *foreign) fetch() {
	if f.pending || f.err != nil || f.in.Len() >= buffer.Size {
		return
	}
	f.pending, f.cleared = true, false
	switch {
	case !f.shaken:
		go f.pump(0, f.handshake)
	case f.bulk:
		go f.pump(buffer.Size, f.Read)
	default:
		go f.pump(idleRead, f.Read)
	}
}

// pump makes one blocking call, which is the listener's code and may panic.
func (f *foreign) pump(size int, read func([]byte) (int, error)) {
	p, n, err := byteslice.Get(size), 0, net.ErrClosed
	defer byteslice.Put(p)
	f.conn.contain(func() { n, err = read(p) })

	f.mu.Lock()
	if f.cleared && isTimeout(err) {
		err = nil
	}
	f.in.Append(p[:n])
	f.pending, f.shaken, f.bulk, f.err = false, true, n == size && n > 0, err
	if f.watching && size > 0 {
		f.fetch()
	}
	f.mu.Unlock()
	if err != nil {
		f.conn.post(poller.Readable | poller.Hangup)
	} else {
		f.conn.post(poller.Readable)
	}
}

func (f *foreign) handshake([]byte) (int, error) {
	if limit := f.conn.loop.server.settings.Load().handshakeTimeout; limit > 0 {
		defer time.AfterFunc(limit, func() { f.conn.close(stats.HandshakeError) }).Stop()
	}
	err := f.secure.Handshake()
	if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && plain.Conn != nil {
		_, _ = plain.Conn.Write(f.conn.loop.server.cannedReply(400, plainHTTPMessage))
	}
	return 0, err
}

// handshaken returns the outcome of the listener's own TLS handshake, or
// socket.ErrWouldBlock.
func (f *foreign) handshaken() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case !f.shaken:
		return socket.ErrWouldBlock
	case f.in.Len() > 0:
		return nil
	}
	return f.err
}

func (f *foreign) ended() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.err != nil && !isTimeout(f.err)
}

// clearDeadlines also forgets a timeout that they caused and no one has seen.
func (f *foreign) clearDeadlines() {
	_ = f.SetDeadline(time.Time{})
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.cleared = true; isTimeout(f.err) {
		f.err = nil
	}
}

// write goes in pieces, each of which is progress. A stalled one is ended by
// closing, which works on any net.Conn and leaves its deadlines to the handler.
func (f *foreign) write(p []byte) (done int, err error) {
	limit := f.conn.stallLimit()
	if limit <= 0 {
		return f.Write(p)
	}
	if f.watchdog == nil {
		f.watchdog = time.AfterFunc(limit, func() { f.conn.close(stats.WriteTimeout) })
	}
	for done < len(p) && err == nil {
		var n int
		f.watchdog.Reset(limit)
		n, err = f.Write(p[done:min(len(p), done+2*buffer.Size)])
		done += n
	}
	f.watchdog.Stop()
	return done, err
}

// close does not wait if it is urgent, for Close may block, as tls.Conn's does on
// a client that has stopped reading.
func (f *foreign) close(urgent bool) {
	if urgent && f.secure != nil {
		go f.close(false)
		return
	}
	_ = f.Close()
}
