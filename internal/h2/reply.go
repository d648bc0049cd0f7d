package h2

import (
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/panjf2000/gnet/v2/pkg/pool/byteslice"
	"github.com/valyala/fasthttp"
)

// step is the most written under one deadline, and so the least that counts as
// progress.
const step = 64 << 10

// LimitReply ends the time for early hints, and starts the limit on the whole
// reply, if it is above 0 and the handler has set no deadline itself.
func (s *Stream) LimitReply(limit time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.replying = true; !s.handlerWriteBy {
		s.writeBy = earliest(time.Time{}, limit)
	}
}

// Send sends a reply whose body is in memory. Its last bytes leave, with the end
// of the stream, when the net/http handler returns.
func (s *Stream) Send(reply *fasthttp.Response, body []byte) error {
	s.sendHead(reply)
	if _, err := s.write(body); err != nil {
		return err
	}
	s.addTrailer(reply)
	return nil
}

// SendStream sends a reply whose body is a stream, of the given length or a
// negative one, and closes that stream. Each read of it is flushed.
func (s *Stream) SendStream(reply *fasthttp.Response, length int64, withBody bool) error {
	if length >= 0 {
		reply.Header.SetContentLength(int(length))
	}
	s.sendHead(reply)
	if !withBody {
		return reply.CloseBodyStream()
	}
	w := &flusher{stream: s, length: length}
	if reply.ImmediateHeaderFlush {
		if _, err := w.Write(nil); err != nil {
			return err
		}
	}
	if err := reply.BodyWriteTo(w); err != nil {
		return err
	}
	if w.sent < length {
		return fmt.Errorf("the body stream gave %d bytes of the %d declared", w.sent, length)
	}
	s.addTrailer(reply)
	s.setWriteDeadline()
	return nil
}

func (s *Stream) sendHead(reply *fasthttp.Response) {
	h := s.w.Header()
	h["Date"], h["Content-Type"] = nil, nil // or net/http would supply its own
	addHead(h, reply.Header.Header())
	status := reply.StatusCode()
	if status < 200 || status > 999 { // such as 101, which HTTP/2 does not have
		status = http.StatusInternalServerError
	}
	s.w.WriteHeader(status)
}

func (s *Stream) addTrailer(reply *fasthttp.Response) {
	if len(reply.Header.PeekTrailerKeys()) == 0 {
		return
	}
	for name, value := range fields(string(reply.Header.TrailerHeader())) {
		s.w.Header().Add(http.TrailerPrefix+name, value)
	}
}

// write leaves a deadline set, which covers whatever net/http has yet to flush.
func (s *Stream) write(p []byte) (done int, err error) {
	for done < len(p) {
		s.setWriteDeadline()
		n, err := s.w.Write(p[done:min(len(p), done+step)])
		if done += n; err != nil {
			return done, s.opError("write", err)
		}
	}
	return done, nil
}

func (s *Stream) setWriteDeadline() {
	s.mu.Lock()
	deadline := earliest(s.writeBy, s.writeStall)
	s.mu.Unlock()
	if !deadline.IsZero() {
		_ = http.NewResponseController(s.w).SetWriteDeadline(deadline)
	}
}

// A flusher sends whatever it is given at once.
type flusher struct {
	stream       *Stream
	length, sent int64
}

func (f *flusher) Write(p []byte) (int, error) {
	control := http.NewResponseController(f.stream.w)
	n, err := f.stream.write(p)
	if f.sent += int64(n); err != nil {
		return n, err
	}
	if err := control.Flush(); err != nil {
		return n, f.stream.opError("write", err)
	}
	// net/http's deadline would also fire between writes, on a quiet event stream.
	return n, control.SetWriteDeadline(time.Time{})
}

// ReadFrom reads in larger pieces than fasthttp would.
func (f *flusher) ReadFrom(r io.Reader) (int64, error) {
	if f.length >= 0 {
		r = io.LimitReader(r, f.length-f.sent)
	}
	p := byteslice.Get(step / 2)
	defer byteslice.Put(p)
	return io.CopyBuffer(struct{ io.Writer }{f}, struct{ io.Reader }{r}, p)
}
