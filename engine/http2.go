package engine

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/panjf2000/gnet/v2/pkg/pool/byteslice"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/buffer"
	"github.com/fastserve/fastserve/internal/clock"
	"github.com/fastserve/fastserve/internal/h2"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/stats"
)

// An http2Conn is a connection that net/http serves as its guest. It keeps its
// slot, which is idle while there are no streams, and is dismissed by a GOAWAY.
type http2Conn struct {
	conn     *conn
	server   *h2.Conn
	opened   time.Duration
	requests atomic.Uint64
	open     atomic.Int32 // streams in the handler
	retired  bool         // under loop.mu
}

// serveHTTP2 hands the connection over, with any of its preface that has been read.
func (s *session) serveHTTP2() state {
	c, early := s.conn, s.in
	s.in = buffer.Buffer{}
	s.clear()
	s.trim()
	early.Shrink()
	wire := c.wire()
	if early.Len() > 0 {
		wire = &prefixed{Conn: wire, mu: new(sync.Mutex), early: &early}
	}
	h := &http2Conn{conn: c, opened: s.life.Opened}
	h.server = h2.NewConn(h2.Config{
		Handler:     h,
		Busy:        h.setBusy,
		Closed:      func() { _ = c.Close() },
		MaxStreams:  s.settings.maxStreams,
		MaxHeadSize: s.settings.maxHead,
		HeadTimeout: s.settings.headTimeout,
		Log:         func(err error) { c.loop.server.logError("HTTP/2 connection failed", c, err) },
	})
	c.loop.stats.HTTP2.Add(1)
	s.lend(guest{finish: h.goAway, left: func() { c.loop.stats.HTTP2.Add(-1) }})
	h.server.Start(wire)
	return hosting
}

// goAway lets the streams in flight finish and refuses new ones, which clients
// retry elsewhere. The caller holds loop.mu.
func (h *http2Conn) goAway(why stats.Reason) {
	if !h.retired {
		h.retired, h.conn.dismissal = true, why
		h.server.GoAway()
	}
}

func (h *http2Conn) setBusy(busy bool) {
	c, now := h.conn, clock.Now()
	next, report := idle, fasthttp.StateIdle
	if busy {
		next, report = hosting, fasthttp.StateActive
	} else {
		c.status.clear(multiplexing)
	}
	c.loop.mu.Lock()
	if h.retired && !busy {
		next = running // like any dismissed connection: closing, and not to be dismissed again
	}
	c.loop.park(c, next, now)
	c.loop.unlock()
	c.report(report)
}

// A stream is one HTTP/2 request on its way through the handler.
type stream struct {
	exchange
	owner    *http2Conn
	wire     *h2.Stream
	number   uint64
	head     []byte // scratch
	isHead   bool
	replying bool
}

// ServeHTTP is the request path of HTTP/2.
func (h *http2Conn) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := h.newStream(w, r)
	ctx, returned := x.ctx, false
	stopWatching := context.AfterFunc(r.Context(), ctx.Cancel) // on a reset
	defer func() {
		if !stopWatching() {
			ctx.Cancel()
		}
		defer x.finish()
		if !returned {
			x.crash(slog.AnyValue(recover()))
		}
	}()

	x.advise()
	if admitted, err := x.receive(r); err != nil {
		x.explain(err)
	} else if admitted {
		x.handle()
	}
	x.advise()
	err := x.reply()
	returned = true
	if err != nil {
		x.server.logError("cannot send a reply", h.conn, err)
		x.abandonContext()
		panic(http.ErrAbortHandler) // resets the stream, so that a part is not taken for the whole
	}
}

func (h *http2Conn) newStream(w http.ResponseWriter, r *http.Request) *stream {
	c, s := h.conn, h.conn.loop.server
	x, ok := s.streams.Get().(*stream)
	if !ok {
		x = &stream{exchange: exchange{server: s}}
		x.newContext()
	}
	x.owner, x.number, x.isHead, x.replying = h, h.requests.Add(1), r.Method == http.MethodHead, false
	x.settings, x.tally.Shard, x.now = s.settings.Load(), c.loop.stats, clock.Now()
	x.config = s.config
	x.wire = h2.NewStream(w, r, c.user(), x.settings.readTimeout, x.settings.writeTimeout)
	x.peer = bridge.Conn{Conn: x.wire.Conn(), ID: c.id, Opened: clock.Time(h.opened), TLS: c.isTLS()}
	x.begin(x.number)
	c.loop.stats.Streams.Add(1)
	h.open.Add(1)
	return x
}

// advise sends a GOAWAY where an HTTP/1 reply would say Connection: close.
func (x *stream) advise() {
	why, _ := x.retirement(x.number, x.now-x.owner.opened)
	if why == stats.None && x.ctx.Response.ConnectionClose() {
		why = stats.Handler
	}
	if why != stats.None {
		l := x.owner.conn.loop
		l.mu.Lock()
		defer l.mu.Unlock()
		x.owner.goAway(why)
	}
}

func (x *stream) receive(r *http.Request) (admitted bool, err error) {
	ctx := x.ctx
	x.head = h2.AppendHead(x.head[:0], r)
	if err := ctx.ParseHead(x.head); err != nil {
		return false, err
	}
	ctx.MarkHTTP2()
	x.noteHead(len(x.head), len(r.Header))
	if err := x.inspect(r.ContentLength); err != nil {
		return false, err
	}
	if x.delivery != streamed && r.ContentLength > int64(x.config.MaxRequestBodySize) {
		return false, http1.ErrBodyTooLarge
	}
	if !x.arrive(x.queueDelay()) {
		return false, nil
	}
	if r.ContentLength == 0 && x.delivery != streamed {
		return true, nil
	}

	body := x.wire.Body(cmp.Or(x.config.ReadTimeout, x.server.base.ReadTimeout), ctx.ParseTrailer)
	if x.delivery == streamed {
		x.streamBody(body, r.ContentLength)
		return true, nil
	}
	x.awaitBody()
	if err := x.readBody(body, r.ContentLength); err != nil {
		return false, err
	}
	return x.endLease() || x.admit(0), nil
}

func (x *stream) readBody(body io.Reader, length int64) error {
	for x.delivery != asForm || x.bodySize < formMemory {
		// The buffer follows the bytes received, for it is held while the client stalls.
		p := byteslice.Get(min(max(freeBytes/2, x.bodySize), buffer.Size))
		n, err := body.Read(p)
		var failure error = http1.ErrBodyTooLarge
		if n <= x.config.MaxRequestBodySize-x.bodySize {
			failure = cmp.Or(x.keep(p[:n], length), x.charge(0))
		}
		if byteslice.Put(p); failure != nil {
			return failure
		}
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
	}
	if x.now = clock.Now(); x.delivery == asForm {
		return x.parseForm(body)
	}
	x.ctx.Request.Header.SetContentLength(x.bodySize)
	return nil
}

func (x *stream) reply() error {
	reply := &x.ctx.Response
	if x.ctx.Hijacked() {
		x.server.log.Warn("a handler called Hijack on an HTTP/2 stream, which cannot be hijacked", "server", x.server.name)
		x.ctx.Error("Hijack is not available over HTTP/2; use HTTP/1.1", fasthttp.StatusNotImplemented)
		x.ctx.Hijack(nil)
	}
	x.beginReply(x.isHead, false)
	x.tally.Flush()
	x.replying = true
	x.wire.LimitReply(x.config.WriteTimeout)
	if reply.IsBodyStream() {
		defer x.tellAtShutdown()()
		return x.wire.SendStream(reply, x.replyLength(), x.ctx.SendsBody())
	}
	body := x.replyBody()
	if len(body) > buffer.Size {
		defer x.server.budget.Hold(body, x.settings.maxBuffered)()
	}
	return x.wire.Send(reply, body)
}

// crash answers for user code that panicked, or called runtime.Goexit.
func (x *stream) crash(cause slog.Value) {
	c := x.owner.conn
	c.logPanic(cause)
	x.recoverContext(c, x.number)
	if x.replying || x.reply() != nil {
		panic(http.ErrAbortHandler)
	}
}

func (x *stream) finish() {
	x.owner.open.Add(-1)
	x.wire.Finish()
	x.ctx.TakeDeadlines()
	x.endSafely(x.owner.conn)
	x.owner, x.wire = nil, nil
	x.server.streams.Put(x)
}

// queueDelay measures the wait for a processor. net/http gives each stream a
// goroutine, so its queue is the scheduler's, and the way to time that is to join it.
func (x *stream) queueDelay() time.Duration {
	c := x.owner.conn
	waited := c.yield()
	if x.now = clock.Now(); waited < pulseInterval && x.owner.open.Load() > 1 {
		c.status.set(multiplexing)
	}
	return waited
}

// yield lets other goroutines run, and returns how long they took. If that was a
// whole time slice the processors are congested, and writes stop yielding: they
// would wait that long each.
func (c *conn) yield() time.Duration {
	start := clock.Now()
	runtime.Gosched()
	waited := clock.Now() - start
	if waited >= pulseInterval {
		c.status.clear(multiplexing)
	}
	return waited
}
