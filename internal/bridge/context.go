package bridge

import (
	"bufio"
	"io"
	"log"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
)

// KeptBody is the largest body buffer that a context keeps for its next request.
// A larger one goes back to fasthttp's pool, which the collector empties.
const KeptBody = 64 << 10

// A Template holds what every context of one server shares. It is immutable.
type Template struct {
	server     *fasthttp.Server
	logger     fasthttp.Logger
	warnings   fasthttp.Logger
	serverLine []byte
	direct     bool          // heads may be filled in without the parser
	timeouts   chan struct{} // bounds the handlers that TimeoutHandler abandons
}

// NewTemplate returns the template of contexts that behave as those of s do.
// warnings gets what fasthttp itself logs, once for each request concerned.
func NewTemplate(s *fasthttp.Server, warnings fasthttp.Logger) *Template {
	t := newTemplate(s)
	t.direct, t.warnings = directWorks(), warnings
	return t
}

func newTemplate(s *fasthttp.Server) *Template {
	t := &Template{server: s, logger: s.Logger, timeouts: make(chan struct{}, fasthttp.DefaultConcurrency)}
	if s.Concurrency > 0 {
		t.timeouts = make(chan struct{}, s.Concurrency)
	}
	if t.logger == nil {
		t.logger = log.Default()
	}
	name := strings.NewReplacer("\r", " ", "\n", " ").Replace(s.Name)
	if name == "" && !s.NoDefaultServerHeader {
		name = "fasthttp"
	}
	if name != "" {
		t.serverLine = []byte("Server: " + name + "\r\n")
	}
	return t
}

// ServerLine returns the Server header with its line end, or nothing.
func (t *Template) ServerLine() []byte { return t.serverLine }

// A Signal is one context's Done channel. It is safe for concurrent use.
type Signal struct {
	done      chan struct{}
	cancelled atomic.Bool
}

// Cancel closes the channel. Its context is then spent: package context panics if
// Err turns nil again.
func (s *Signal) Cancel() {
	if s.cancelled.CompareAndSwap(false, true) {
		close(s.done)
	}
}

// Cancelled reports whether Cancel has been called.
func (s *Signal) Cancelled() bool { return s.cancelled.Load() }

// A Context is a RequestCtx that can be cancelled by itself.
//
// RequestCtx.Done returns a channel of the context's server, so each Context has
// a shadow server of its own. Apart from its Signal, it belongs to whoever is
// serving the request.
type Context struct {
	fasthttp.RequestCtx
	*Signal

	template *Template
	reader   bufio.Reader
	shadow   fasthttp.Server
}

// NewContext returns a context that is ready for Begin.
func (t *Template) NewContext() *Context {
	c := &Context{template: t, Signal: &Signal{done: make(chan struct{})}}
	c.shadow.Logger = t.logger
	c.shadow.LazyRequestTime = t.server.LazyRequestTime
	c.shadow.WriteBufferSize = t.server.WriteBufferSize
	serverDone.of(&c.shadow).Store(&c.done)
	serverTimeoutsOnce.of(&c.shadow).Do(func() { *serverTimeouts.of(&c.shadow) = t.timeouts })
	c.attach()
	return c
}

// attach ties the context to its server.
func (c *Context) attach() {
	ctx := &c.RequestCtx
	*ctxServer.of(ctx), *ctxFormValue.of(ctx), *ctxLogger.of(ctx) = &c.shadow, c.template.server.FormValueFunc, c.template.logger
}

// A Conn is what a context tells its handler of the connection.
type Conn struct {
	Conn   net.Conn
	ID     uint64
	Opened time.Time
	TLS    bool
}

// Begin prepares the context for a connection's request with the given number.
func (c *Context) Begin(conn *Conn, number uint64) {
	ctx, s := &c.RequestCtx, c.template.server
	*ctxConn.of(ctx), *ctxConnID.of(ctx), *ctxConnTime.of(ctx) = conn.Conn, conn.ID, conn.Opened
	*ctxRequestNum.of(ctx) = number
	*requestTLS.of(ctx), *requestLogger.of(ctx) = conn.TLS, c.template.warnings
	*requestKeepBody.of(ctx), *replyKeepBody.of(ctx) = !s.ReduceMemoryUsage, !s.ReduceMemoryUsage
	*replyNoDate.of(ctx), *replyServerLine.of(ctx) = s.NoDefaultDate, c.template.serverLine
	// fasthttp's resets leave these, and both Header.Swap and a client's Do change them.
	secure := s.SecureErrorLogMessage
	*requestSecure.of(ctx), *requestHeadSecure.of(ctx) = secure, secure
	*replySecure.of(ctx), *replyHeadSecure.of(ctx) = secure, secure
	ctx.Response.Header.SetNoDefaultContentType(s.NoDefaultContentType)
	if s.DisableHeaderNamesNormalizing {
		ctx.Request.Header.DisableNormalizing()
		ctx.Response.Header.DisableNormalizing()
	}
}

// SetTime sets what RequestCtx.Time returns. The zero time leaves that to its
// first call, under Server.LazyRequestTime.
func (c *Context) SetTime(t time.Time) { *ctxTime.of(&c.RequestCtx) = t }

// HijackHandler returns what the handler passed to Hijack, if anything, and
// whether it asked that no reply be sent first.
func (c *Context) HijackHandler() (h fasthttp.HijackHandler, silent bool) {
	h = *ctxHijack.of(&c.RequestCtx)
	return h, h != nil && *ctxHijackSilent.of(&c.RequestCtx)
}

// TakeDeadlines reports whether the handler has set a deadline through the
// context, and whether one for writing, and forgets that it has.
func (c *Context) TakeDeadlines() (either, write bool) {
	ctx := &c.RequestCtx
	if !ctxAnyDeadline.of(ctx).Load() {
		return false, false
	}
	ctxAnyDeadline.of(ctx).Store(false)
	return true, ctxReplyBy.of(ctx).Swap(false)
}

// Reset ends a request. After the next Begin the context differs from a new one only
// in the memory that it has to spare, whatever user code has done to it. bodyCap is
// the capacity of the request body that was buffered in it.
func (c *Context) Reset(bodyCap int) {
	ctx := &c.RequestCtx
	if bodyCap > KeptBody {
		*requestKeepBody.of(ctx) = false
	}
	if ctx.Response.IsBodyStream() {
		_ = ctx.Response.CloseBodyStream() // first, since its Close may still change the request
	}
	if cap(c.ReplyBuffer()) > KeptBody {
		*replyKeepBody.of(ctx) = false
	}
	ctx.Request.KeepBodyBuffer, ctx.Response.KeepBodyBuffer = false, false
	ctx.Request.Reset()
	ctx.Response.Reset()
	ctx.SetRemoteAddr(nil)
	*ctxHijack.of(ctx), *ctxHijackSilent.of(ctx) = nil, false
	*ctxTime.of(ctx), *ctxReadBy.of(ctx) = time.Time{}, false

	// The rest is rare, and cheaper to look for than to store.
	c.TakeDeadlines()
	if *ctxServer.of(ctx) != &c.shadow { // Init or Init2 was called
		c.attach()
	}
	if ctx.LastTimeoutErrorResponse() != nil { // too late for its own client, as from a Close above
		*ctxTimeoutReply.of(ctx) = nil
		ctxTimedOut.of(ctx).Store(false)
	}
}

// Retire ends the last request of a context that other goroutines may still be
// reading, as those of package context do after a cancellation. It frees what
// Reset would free, and leaves the user values in place.
func (c *Context) Retire() {
	c.VisitUserValuesAll(func(_, value any) {
		if closer, ok := value.(io.Closer); ok {
			_ = closer.Close()
		}
	})
	c.Request.RemoveMultipartFormFiles()
	_ = c.Response.CloseBodyStream()
}
