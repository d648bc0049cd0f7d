// Package bridge reaches the private fields of fasthttp that a server has to set
// or read, and a few of the standard library's. No other package knows them.
//
// Each field is found by name and type when the program starts, never by a fixed
// offset. If a release of fasthttp has changed one, Check names it, and nothing
// else here may be used.
package bridge

import (
	"bufio"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/private"
)

type field[S, T any] private.Field[S, T]

// of does not call Of, which would keep its callers from being inlined.
func (f field[S, T]) of(s *S) *T { return (*T)(unsafe.Add(unsafe.Pointer(s), f)) }

var missing []error

func find[S, T any](path string) field[S, T] {
	f, err := private.Find[S, T](path)
	missing = append(missing, err)
	return field[S, T](f)
}

// Check returns an error naming each field that is not as this package expects.
func Check() error { return errors.Join(missing...) }

type requestCtx = fasthttp.RequestCtx

var (
	ctxConn         = find[requestCtx, net.Conn]("c")
	ctxServer       = find[requestCtx, *fasthttp.Server]("s")
	ctxConnID       = find[requestCtx, uint64]("connID")
	ctxRequestNum   = find[requestCtx, uint64]("connRequestNum")
	ctxConnTime     = find[requestCtx, time.Time]("connTime")
	ctxTime         = find[requestCtx, time.Time]("time")
	ctxFormValue    = find[requestCtx, fasthttp.FormValueFunc]("formValueFunc")
	ctxHijack       = find[requestCtx, fasthttp.HijackHandler]("hijackHandler")
	ctxHijackSilent = find[requestCtx, bool]("hijackNoResponse")
	ctxAnyDeadline  = find[requestCtx, atomic.Bool]("handlerDeadlineSet")
	ctxReadBy       = find[requestCtx, bool]("handlerReadDeadlineSet")
	ctxLogger       = find[requestCtx, fasthttp.Logger]("logger.logger")
	ctxTimedOut     = find[requestCtx, atomic.Bool]("timedOut")
	ctxTimeoutReply = find[requestCtx, *fasthttp.Response]("timeoutResponse")
	ctxReplyBy      = find[requestCtx, atomic.Bool]("handlerWriteDeadlineSet")

	requestTLS        = find[requestCtx, bool]("Request.isTLS")
	requestLogger     = find[requestCtx, fasthttp.Logger]("Request.logger")
	requestURIError   = find[requestCtx, error]("Request.uriParseErr")
	requestKeepBody   = find[requestCtx, bool]("Request.keepBodyBuffer")
	requestSecure     = find[requestCtx, bool]("Request.secureErrorLogMessage")
	requestHeadSecure = find[requestCtx, bool]("Request.Header.header.secureErrorLogMessage")
	requestNot11      = find[requestCtx, bool]("Request.Header.header.noHTTP11")

	replyKeepBody   = find[requestCtx, bool]("Response.keepBodyBuffer")
	replyToHead     = find[requestCtx, bool]("Response.headResponse")
	replyToConnect  = find[requestCtx, bool]("Response.connectResponse")
	replySecure     = find[requestCtx, bool]("Response.secureErrorLogMessage")
	replyHeadSecure = find[requestCtx, bool]("Response.Header.header.secureErrorLogMessage")
	replyNot11      = find[requestCtx, bool]("Response.Header.header.noHTTP11")
	replyNoDate     = find[requestCtx, bool]("Response.Header.noDefaultDate")
	replyServerLine = find[requestCtx, []byte]("Response.Header.serverDefaultLine")

	serverDone         = find[fasthttp.Server, atomic.Pointer[chan struct{}]]("done")
	serverTimeouts     = find[fasthttp.Server, chan struct{}]("concurrencyCh")
	serverTimeoutsOnce = find[fasthttp.Server, sync.Once]("concurrencyChOnce")
	serverMutex        = find[fasthttp.Server, sync.Mutex]("mu")
	serverListeners    = find[fasthttp.Server, []net.Listener]("ln")
	serverOpen         = find[fasthttp.Server, atomic.Int32]("open")
	serverProtocols    = find[fasthttp.Server, map[string]fasthttp.ServeHandler]("nextProtos")

	smallBufferCause = find[fasthttp.ErrSmallBuffer, error]("error")
	brokenChunkCause = find[fasthttp.ErrBrokenChunk, error]("error")

	readerBuffer = find[bufio.Reader, []byte]("buf")
	readerSource = find[bufio.Reader, io.Reader]("rd")
	readerEnd    = find[bufio.Reader, int]("w")
)

// SmallBuffer returns the error by which fasthttp reports too large a head.
func SmallBuffer(cause error) error {
	err := new(fasthttp.ErrSmallBuffer)
	*smallBufferCause.of(err) = cause
	return err
}

// BrokenChunk returns the error by which fasthttp reports a malformed chunk.
func BrokenChunk(cause error) error {
	var err fasthttp.ErrBrokenChunk
	*brokenChunkCause.of(&err) = cause
	return err
}

// NextProto returns the handler that Server.NextProto registered for an ALPN
// protocol, or nil.
func NextProto(s *fasthttp.Server, protocol string) fasthttp.ServeHandler {
	return (*serverProtocols.of(s))[protocol]
}

// view makes r a reader of exactly b. fasthttp parses only from a bufio.Reader,
// and this spares it both a copy and a buffer as large as the largest head.
func view(r *bufio.Reader, b []byte) *bufio.Reader {
	*r = bufio.Reader{}
	*readerBuffer.of(r), *readerEnd.of(r), *readerSource.of(r) = b[:len(b):len(b)], len(b), nothing{}
	return r
}

type nothing struct{}

func (nothing) Read([]byte) (int, error) { return 0, io.EOF }
