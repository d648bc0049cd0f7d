package exchange

import (
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/internal/clock"
)

// The gate keeps no queue, so an upload that wants its ticket back asks at intervals
// which double between these.
const firstRetry, lastRetry = time.Millisecond, 16 * time.Millisecond

// noTicketError is what a Read fails with if the gate stays full.
type noTicketError struct{}

func (noTicketError) Error() string { return "the server was too busy to go on with the upload" }

// Overloaded tells the proxy, which cannot name this type, to give the overload reply.
func (noTicketError) Overloaded() bool { return true }

// An Upload is a streamed body. Its handler keeps its ticket until it has waited
// for the client for uploadLease in all. From then on it has none while it waits, and
// a Read returns only when it has one again. It is safe for concurrent use.
type Upload struct {
	// Immutable once the handler runs.
	body     io.Reader
	host     *Host
	settings *Settings
	request  *fasthttp.RequestCtx // as it was admitted; nil if it has no ticket to give up

	waited atomic.Int64
	aside  atomic.Bool // see StandAside

	mu     sync.Mutex
	ticket admission.Ticket // under mu, as is all that follows
	lease  *time.Timer      // while it waits with its ticket
	state  uploadState
}

type uploadState uint8

const (
	outside  uploadState = iota // the handler is not running
	ticketed                    // it is, and has its ticket
	yielded                     // it has given that up
)

// StreamBody gives the handler the body as it arrives.
func (x *Exchange) StreamBody(body io.Reader, length int64) {
	x.upload = &Upload{body: body, host: x.Host, settings: x.Settings}
	x.Ctx.Request.SetBodyStream(x.upload, int(length))
}

// ExpectWaits follows StreamBody if some of the body has yet to come. The driver
// calls the upload's Pause whenever a read is about to block.
func (x *Exchange) ExpectWaits() *Upload {
	x.DropStale()
	if x.ticket != (admission.Ticket{}) { // the gate must not read a context that a handler has
		x.upload.request = new(fasthttp.RequestCtx)
		x.upload.request.Init(&x.Ctx.Request, x.Ctx.RemoteAddr(), nil)
	}
	return x.upload
}

func (u *Upload) Read(p []byte) (int, error) {
	start := clock.Now()
	n, err := u.body.Read(p)
	if !u.aside.Load() && !u.resume(u.settings.ReadTimeout) {
		err = noTicketError{}
	}
	u.waited.Add(int64(clock.Now() - start))
	return n, fasthttpError(err)
}

// StandAside is for a handler that only stores what it reads, as the proxy does. It gives
// up its ticket at its first wait for the client, and reads on without one until Rejoin.
func (u *Upload) StandAside() { u.aside.Store(true) }

// Rejoin reports whether the handler has its ticket again. It waits for one no longer than
// the body took: a long upload is not thrown away lightly, and short ones form no queue.
func (u *Upload) Rejoin() bool {
	u.aside.Store(false)
	start, patience := clock.Now(), max(time.Duration(u.waited.Load()), firstRetry)
	if limit := u.settings.ReadTimeout; limit > 0 {
		patience = min(patience, limit)
	}
	admitted := u.resume(patience)
	u.waited.Add(int64(clock.Now() - start))
	return admitted
}

// Pause says that a read is about to wait for the client. It does not block, and u
// may be nil.
func (u *Upload) Pause() {
	if u == nil || u.request == nil {
		return
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	switch left := uploadLease - time.Duration(u.waited.Load()); {
	case u.state != ticketed || u.lease != nil:
	case left > 0 && !u.aside.Load():
		u.lease = time.AfterFunc(left, u.expire)
	default:
		u.yield()
	}
}

func (u *Upload) expire() {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.lease != nil {
		u.yield()
	}
}

func (u *Upload) yield() {
	u.ticket.Release(0)
	u.state = yielded
}

// resume waits until the handler may go on. The wait has a bound because those who
// have the tickets may be waiting for something that this handler holds.
func (u *Upload) resume(patience time.Duration) bool {
	if u.request == nil || u.tryResume() {
		return true
	}
	until := clock.After(clock.Now(), patience)
	for pause := firstRetry; clock.Now() < until && u.host.Drain.Forced.Err() == nil; pause = min(2*pause, lastRetry) {
		if time.Sleep(pause); u.tryResume() {
			return true
		}
	}
	return false
}

func (u *Upload) tryResume() bool {
	if !u.lacksTicket() {
		return true
	}
	ticket, verdict := u.settings.Gate.Admit(u.request, 0) // which may call user code
	if verdict.Refused() {
		return false
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.state == yielded {
		u.ticket, u.state = ticket, ticketed
	} else {
		ticket.Release(0)
	}
	return true
}

// lacksTicket ends a wait for the client, and reports whether it cost the ticket.
func (u *Upload) lacksTicket() bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.stopLease()
	return u.state == yielded
}

func (u *Upload) stopLease() {
	if u.lease != nil {
		u.lease.Stop()
		u.lease = nil
	}
}

// begin takes the ticket of a handler that is about to run.
func (u *Upload) begin(ticket *admission.Ticket) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.ticket, u.state, *ticket = *ticket, ticketed, admission.Ticket{}
}

// end releases the ticket of a handler that took that long, or 0 if it did not return.
func (u *Upload) end(took time.Duration, status int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.stopLease()
	if u.state = outside; took > 0 { // without its waits, or slow clients would pass for a slow server
		took = max(took-time.Duration(u.waited.Load()), 1)
	}
	u.ticket.Finish(took, status)
}
