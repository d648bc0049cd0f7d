package h2

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"sync"
	"time"
)

var errNotAConnection = errors.New("an HTTP/2 stream cannot be used as a connection")

// A Stream is one request and its reply. It stands in for the connection in the
// request's context, and is safe for use by goroutines that outlive the handler.
type Stream struct {
	w      http.ResponseWriter
	r      *http.Request
	parent net.Conn

	readStall, writeStall time.Duration // time without progress; 0 is off

	mu              sync.Mutex
	finished        bool      // under mu: w must not be touched any more
	reading         bool      // under mu: a read of the body is in progress
	replying        bool      // under mu
	readBy, writeBy time.Time // under mu
	handlerWriteBy  bool      // under mu: the handler has chosen writeBy
}

// NewStream returns the stream of a request that came over parent.
func NewStream(w http.ResponseWriter, r *http.Request, parent net.Conn, readStall, writeStall time.Duration) *Stream {
	return &Stream{w: w, r: r, parent: parent, readStall: readStall, writeStall: writeStall}
}

// Finish must be called before the net/http handler returns.
func (s *Stream) Finish() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.finished = true
}

// locked calls f unless the stream has finished.
func (s *Stream) locked(f func() error) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.finished {
		return net.ErrClosed
	}
	return f()
}

// earliest returns the deadline, or the end of a stall from now if that is sooner.
func earliest(deadline time.Time, stall time.Duration) time.Time {
	if stall > 0 {
		if stalled := time.Now().Add(stall); deadline.IsZero() || stalled.Before(deadline) {
			return stalled
		}
	}
	return deadline
}

// Body returns the request's body, all of which must come within limit if that is
// above 0. At its end, trailer gets the request's trailer as HTTP/1 text.
func (s *Stream) Body(limit time.Duration, trailer func([]byte) error) io.Reader {
	s.readBy = earliest(time.Time{}, limit)
	return &body{s, trailer}
}

type body struct {
	stream  *Stream
	trailer func([]byte) error // nil once called
}

func (b *body) Read(p []byte) (int, error) {
	s := b.stream
	if err := s.locked(func() error { s.reading = true; return s.limitRead() }); err != nil {
		return 0, err
	}
	n, err := s.r.Body.Read(p)
	if failure := s.locked(func() error {
		s.reading = false
		// net/http's deadline would also fire between reads, on a slow handler.
		_ = http.NewResponseController(s.w).SetReadDeadline(time.Time{})
		if trailer := b.trailer; errors.Is(err, io.EOF) && trailer != nil && len(s.r.Trailer) > 0 {
			b.trailer = nil
			return trailer(appendFields(nil, s.r.Trailer))
		}
		return nil
	}); failure != nil {
		return n, failure
	}
	if err != nil && !errors.Is(err, io.EOF) {
		err = s.opError("read", err)
	}
	return n, err
}

// limitRead applies the deadline to the read in progress. The caller holds s.mu.
func (s *Stream) limitRead() error {
	if !s.reading {
		return nil
	}
	return http.NewResponseController(s.w).SetReadDeadline(earliest(s.readBy, s.readStall))
}

func (s *Stream) opError(op string, err error) error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		err = os.ErrDeadlineExceeded // OpError.Timeout does not look through wrapping
	}
	return &net.OpError{Op: op, Net: "http2", Source: s.parent.LocalAddr(), Addr: s.parent.RemoteAddr(), Err: err}
}

// Conn returns what RequestCtx.Conn does.
func (s *Stream) Conn() net.Conn {
	if _, ok := s.parent.(secured); ok {
		return tlsStreamConn{streamConn{s}}
	}
	return streamConn{s}
}

type secured interface {
	Handshake() error
	ConnectionState() tls.ConnectionState
}

// A streamConn has its connection's addresses, and its stream's deadlines.
type streamConn struct{ stream *Stream }

// A tlsStreamConn also has the methods by which fasthttp recognises TLS.
type tlsStreamConn struct{ streamConn }

func (c tlsStreamConn) Handshake() error { return nil }

func (c tlsStreamConn) ConnectionState() tls.ConnectionState {
	return c.stream.parent.(secured).ConnectionState()
}

func (c streamConn) LocalAddr() net.Addr      { return c.stream.parent.LocalAddr() }
func (c streamConn) RemoteAddr() net.Addr     { return c.stream.parent.RemoteAddr() }
func (c streamConn) Read([]byte) (int, error) { return 0, errNotAConnection }

// Write takes the one thing that fasthttp writes to a connection itself.
func (c streamConn) Write(p []byte) (int, error) {
	s := c.stream
	if err := s.locked(func() error {
		if s.replying || !bytes.HasPrefix(p, []byte("HTTP/1.1 103 ")) {
			return errNotAConnection
		}
		addHead(s.w.Header(), p)
		s.w.WriteHeader(http.StatusEarlyHints)
		clear(s.w.Header())
		return nil
	}); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Close resets the stream, and leaves the others on its connection alone.
func (c streamConn) Close() error {
	return c.stream.locked(func() error { return http.NewResponseController(c.stream.w).SetWriteDeadline(time.Unix(1, 0)) })
}

func (c streamConn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c streamConn) SetReadDeadline(t time.Time) error {
	return c.stream.locked(func() error { c.stream.readBy = t; return c.stream.limitRead() })
}

func (c streamConn) SetWriteDeadline(t time.Time) error {
	return c.stream.locked(func() error { c.stream.writeBy, c.stream.handlerWriteBy = t, true; return nil })
}
