package reactor

import (
	"io"
	"os"
	"time"

	"github.com/fastserve/fastserve/conntable"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/socket"
	"github.com/fastserve/fastserve/internal/tlsbridge"
)

// A connection with more to do goes to the back of the queue after TurnLength or
// turnReads, so that it cannot starve the others. Going there costs a few
// microseconds, which is under 1% of either.
const (
	TurnLength = time.Millisecond
	turnReads  = 16
)

// A Turn is one run of a connection, from ready until it has to wait. It belongs
// to its runner, and ends with End, Leave or Hijack.
type Turn struct {
	Conn  *Conn // nil once the connection has been let go
	Owner Owner // the connection's, as the turn began

	conntable.Counters               // the slot's; Requests is written back
	Queued             time.Duration // when the connection became ready
	Readable           bool          // input was reported since its last turn
	From               State         // the queue that it was taken from
	Triage             bool          // the loop is congested, so a request that is not urgent is to be Postponed
	SawInput           bool          // a read has returned bytes; the protocol may clear it

	reads    int
	thorough bool // a short read does not prove that the socket is drained
	buffered bool // TLS may hold input that it has read
	drained  bool // reading again would only find EAGAIN

	// What the runner does before its next turn, under the same lock.
	next    State
	now     time.Duration
	disown  bool
	yielded bool
	resumes *Conn
}

// End records the state that the connection moves to, as of the given instant, and
// whether it keeps its owner.
func (t *Turn) End(next State, since time.Duration, keepOwner bool) {
	t.next, t.now, t.disown = next, since, !keepOwner
}

// Leave is End, with effect at once. The connection keeps its owner, and may have
// other turns while this runner goes on to work that can block.
func (t *Turn) Leave(next State, since time.Duration) {
	l := t.Conn.loop
	t.End(next, since, true)
	l.mu.Lock()
	l.settle(t)
	l.unlockAndWake(spare)
}

// ResumeAfter is [Conn.Wake] by a runner that has left c and finished that work. The
// runner is free, so c goes ahead of the queue and no other needs to be woken.
func (t *Turn) ResumeAfter(c *Conn, now time.Duration) { t.resumes, t.now = c, now }

// Yield returns the state of a connection that has more to do and lets others go first.
// Its runner does the same for other goroutines.
func (t *Turn) Yield() State {
	t.Conn.loop.pollNow() // so that it queues behind whoever has been waiting
	t.yielded = true
	return Ready
}

// Own changes the connection's owner.
func (t *Turn) Own(owner Owner) {
	c := t.Conn
	c.loop.mu.Lock()
	defer c.loop.mu.Unlock()
	c.owner, t.Owner = owner, owner
	t.thorough = t.thorough || c.events&poller.Hangup != 0
}

// Spent reports whether the turn has had its share of reads.
func (t *Turn) Spent() bool { return t.reads >= turnReads }

// Drained reports whether another read is known to find nothing.
func (t *Turn) Drained() bool { return t.drained && !t.buffered }

// Recheck makes the turn forget what it knows of the socket, because another
// goroutine may have read from it or been told that the client has left.
func (t *Turn) Recheck() { t.drained, t.thorough = false, true }

// PeerLeft reports whether the client had closed or half-closed as the turn began.
// The owner is cancelled if it does so later.
func (t *Turn) PeerLeft() bool { return t.thorough && t.Conn.PeerLeft() }

// Read reads what has arrived, decrypted if need be, or returns socket.ErrWouldBlock.
func (t *Turn) Read(p []byte) (n int, err error) {
	if secure := t.Conn.TLS(); secure != nil {
		tlsbridge.Lend(secure)
		n, err = t.Conn.transport.records.poll(t, secure, p)
		t.buffered = !tlsbridge.Trim(secure, n == 0) || n > 0 && err != nil // which it will repeat
	} else {
		n, err = t.readSocket(p)
	}
	if n > 0 {
		t.reads++
	}
	return n, err
}

func (t *Turn) readSocket(p []byte) (n int, err error) {
	switch w := t.Conn.wrapped(); {
	case w != nil:
		n, err = w.read(p)
	case t.drained:
		err = socket.ErrWouldBlock
	default:
		// Whatever comes after a short read raises a new event, so no second read is
		// needed to see EAGAIN. An end of input that came with the data raises none.
		n, err = t.Conn.fd.Read(p)
		t.drained = n < len(p) && !t.thorough && (err == nil && !t.Conn.flags.has(readsStopShort) || socket.WouldBlock(err))
	}
	t.SawInput = t.SawInput || n > 0
	return n, err
}

// A Reader reads a running connection's input from any one goroutine, in place of
// its turn. It expects more, so an end of input is io.ErrUnexpectedEOF.
type Reader struct{ turn Turn }

// NewReader returns a reader of c.
func NewReader(c *Conn) Reader { return Reader{Turn{Conn: c, thorough: true}} }

// ReadBy blocks until some input has come, or until the read deadline or the
// instant given.
func (r *Reader) ReadBy(p []byte, until time.Duration) (int, error) {
	c := r.turn.Conn
	for lock := &c.blockingState().locks[reading]; !c.expired(reading); {
		n, err := r.turn.Read(p)
		switch {
		case n > 0:
			return n, nil
		case err == io.EOF: //nolint:errorlint // readers return it bare
			return 0, io.ErrUnexpectedEOF
		case !socket.WouldBlock(err):
			return 0, c.OpError("read", err)
		case clock.Now() >= until:
			return 0, socket.ErrWouldBlock
		}
		lock.Lock()
		err = c.await(reading, until)
		lock.Unlock()
		if err != nil {
			return 0, c.OpError("read", err)
		}
	}
	return 0, c.OpError("read", os.ErrDeadlineExceeded)
}
