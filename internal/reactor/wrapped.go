package reactor

import (
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/panjf2000/gnet/v2/pkg/pool/byteslice"

	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/failure"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/stats"
)

// idleRead is the buffer that a wrapped connection waits with.
const idleRead = 4 << 10

// A wrapped connection is a net.Conn that a listener made, and that all I/O goes through.
//
// It is made to look like a non-blocking socket, so that the rest of the reactor
// has one way to read. A read that finds nothing starts a goroutine on a blocking
// one, which then posts the event that the poller would have. An adopted connection
// is mostly spared that.
type wrapped struct {
	net.Conn
	conn   *Conn
	secure handshaker // the Conn, if its listener put TLS on it

	sock   *socket.Borrowed // nil unless it is adopted
	number int32            // under loop.mu: sock's descriptor

	watchdog     *time.Timer  // made by the first write
	writingSince atomic.Int64 // when the piece being written began, or 0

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

func newWrapped(c *Conn, nc net.Conn) *wrapped {
	w := &wrapped{Conn: nc, conn: c}
	w.secure, _ = nc.(handshaker)
	w.shaken = w.secure == nil
	return w
}

func (w *wrapped) read(p []byte) (int, error) {
	if n, idle, err := w.take(p); !idle {
		return n, err
	}
	if w.secure == nil && w.watched() {
		return w.sock.Read(p)
	}
	w.fetchIfReady()
	return 0, socket.ErrWouldBlock
}

// readBeneathTLS is read for what precedes any handshake. It takes no more than p holds.
func (w *wrapped) readBeneathTLS(p []byte) (int, error) {
	if w.sock != nil {
		return w.sock.Read(p)
	}
	if n, idle, err := w.take(p); !idle {
		return n, err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.pending = true
	go w.pump(len(p), w.beneathTLS().Read)
	return 0, socket.ErrWouldBlock
}

// take returns what a goroutine has read, or reports that none has been asked to.
func (w *wrapped) take(p []byte) (n int, idle bool, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.watching = false
	switch err := w.err; {
	case w.in.Len() > 0:
		return w.in.Read(p), false, nil
	case failure.IsTimeout(err): // which a later deadline may undo
		w.err = nil
		return 0, false, err
	case err != nil:
		return 0, false, err
	}
	return 0, !w.pending, socket.ErrWouldBlock
}

// arm arranges for an event when there is something to read.
func (w *wrapped) arm() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.in.Len() == 0 {
		w.fetch()
	}
}

// watch arranges for an event when there is something to read, and one when the
// input ends, unless a buffer's worth comes before that.
func (w *wrapped) watch() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.watching = true
	w.fetch()
}

// fetch starts a read, or the handshake before the first. The caller holds w.mu.
func (w *wrapped) fetch() {
	if w.pending || w.err != nil || w.in.Len() >= buffer.Size {
		return
	}
	w.pending, w.cleared = true, false
	switch {
	case !w.shaken:
		go w.pump(0, w.handshake)
	case w.bulk:
		go w.pump(buffer.Size, w.Read)
	default:
		go w.pump(idleRead, w.Read)
	}
}

// pump makes one blocking call, which is the listener's code and may panic.
func (w *wrapped) pump(size int, read func([]byte) (int, error)) {
	p, n, err := byteslice.Get(size), 0, net.ErrClosed
	defer byteslice.Put(p)
	w.conn.loop.reactor.config.Log.Contain(w.conn, func() { n, err = read(p) })

	w.mu.Lock()
	if w.cleared && failure.IsTimeout(err) {
		err = nil
	}
	w.in.Append(p[:n])
	w.pending, w.shaken, w.bulk, w.err = false, w.shaken || size == 0, n == size && n > 0, err
	if w.watching && size > 0 {
		w.fetch()
	}
	w.mu.Unlock()
	if err != nil {
		w.conn.post(poller.Readable | poller.Hangup)
	} else {
		w.conn.post(poller.Readable)
	}
}

func (w *wrapped) handshake([]byte) (int, error) {
	if limit := w.conn.loop.reactor.limits.Load().Handshake; limit > 0 {
		defer time.AfterFunc(limit, func() { w.conn.CloseFor(stats.HandshakeError) }).Stop()
	}
	err := w.secure.Handshake()
	if plain, ok := errors.AsType[tls.RecordHeaderError](err); ok && plain.Conn != nil {
		_, _ = plain.Conn.Write(w.conn.loop.reactor.config.NotTLS())
	}
	return 0, err
}

// handshaken returns the outcome of the listener's own TLS handshake, or
// socket.ErrWouldBlock.
func (w *wrapped) handshaken() error {
	w.mu.Lock()
	shaken, pending, err := w.shaken, w.pending, w.err
	if w.in.Len() > 0 {
		err = nil
	}
	w.mu.Unlock()
	if shaken || err != nil {
		return err
	}
	if !pending {
		w.fetchIfReady()
	}
	return socket.ErrWouldBlock
}

func (w *wrapped) ended() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.err != nil && !failure.IsTimeout(w.err)
}

// clearDeadlines also forgets a timeout that they caused and no one has seen.
func (w *wrapped) clearDeadlines() {
	_ = w.SetDeadline(time.Time{})
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.cleared = true; failure.IsTimeout(w.err) {
		w.err = nil
	}
}

// write goes in pieces, each of which is progress. A stalled one is ended by
// closing, which works on any net.Conn and leaves its deadlines to the handler.
func (w *wrapped) write(p []byte) (done int, err error) {
	check, _ := w.conn.judgeStall(0)
	if check == 0 {
		return w.Write(p)
	}
	if w.watchdog == nil {
		w.watchdog = time.AfterFunc(clock.Never, w.checkStall)
	}
	defer w.writingSince.Store(0)
	defer w.watchdog.Stop()
	w.watchdog.Reset(check)
	for done < len(p) && err == nil {
		var n int
		w.writingSince.Store(int64(clock.Now()))
		n, err = w.Write(p[done:min(len(p), done+2*buffer.Size)])
		done += n
	}
	return done, err
}

func (w *wrapped) checkStall() {
	since := time.Duration(w.writingSince.Load())
	if since == 0 {
		return
	}
	if check, err := w.conn.judgeStall(clock.Now() - since); err != nil {
		w.conn.CloseFor(WriteFailure(err))
	} else if check > 0 {
		w.watchdog.Reset(check)
	}
}

// close does not wait if it is urgent, for Close may block, as tls.Conn's does on
// a client that has stopped reading.
func (w *wrapped) close(urgent bool) {
	if urgent && w.secure != nil {
		go w.close(false)
		return
	}
	_ = w.Close()
}
