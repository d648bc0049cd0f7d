package kit

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/internal/test/h2client"
)

const (
	// inFlight is the most streams that a translator has open, which is below the
	// server's default limit.
	inFlight = 90

	ampleCredit = 1 << 30
)

// A translator lets one test speak both protocols. Each HTTP/1 request that is written
// to it goes out as an HTTP/2 stream, its body as it comes, and the replies are taken
// in the same order. As in HTTP/1, a large reply stalls until the test asks for it.
type translator struct {
	net.Conn          // a pipe to forward
	wire     net.Conn // what the frames go over
	valve    *valve
	frames   *h2client.Conn

	forwarding <-chan struct{}
	next       uint32 // the stream whose reply is taken next
	interim    int    // how many of its 1xx heads have been taken
}

func newTranslator(wire net.Conn, v *valve) *translator {
	config := h2client.Config{KeepStreamCredit: true, KeepConnCredit: true, Patience: Patience}
	if v.deaf {
		config.Settings = h2client.Window(ampleCredit)
	}
	ours, theirs := net.Pipe()
	t := &translator{Conn: ours, wire: wire, valve: v, frames: h2client.New(wire, config), next: 1}
	t.frames.Grant(ampleCredit)
	t.forwarding = Background(func() {
		defer theirs.Close()
		t.forward(bufio.NewReader(theirs))
	})
	return t
}

func (t *translator) forward(requests *bufio.Reader) {
	for id := uint32(1); t.frames.State().Err == nil; id += 2 {
		r, err := http.ReadRequest(requests)
		if err != nil {
			return
		}
		if id > 2*inFlight {
			_, _ = t.frames.Stream(id - 2*inFlight).Reply() // a failure shows in the replies
		}
		stream := t.frames.Stream(id)
		stream.Headers(t.frames.Head(r.Method, r.RequestURI, fieldsOf(r.Header)...), r.Body == http.NoBody)
		if r.Body != http.NoBody && forwardBody(r, stream) != nil {
			return
		}
	}
}

func forwardBody(r *http.Request, stream *h2client.Stream) error {
	for piece := make([]byte, h2client.DefaultFrameSize); ; {
		n, err := r.Body.Read(piece)
		ended := errors.Is(err, io.EOF)
		switch failed := stream.Send(piece[:n], ended && len(r.Trailer) == 0); {
		case errors.As(failed, new(http2.StreamError)): // the server wants no more of it
			_, err := io.Copy(io.Discard, r.Body)
			return err
		case failed != nil || err != nil && !ended:
			return cmp.Or(failed, err)
		case ended:
			if len(r.Trailer) > 0 {
				stream.Headers(fieldsOf(r.Trailer), true)
			}
			return nil
		}
	}
}

func fieldsOf(header http.Header) (fields h2client.Fields) {
	for name, values := range header {
		for _, value := range values {
			fields = append(fields, strings.ToLower(name), value)
		}
	}
	return fields
}

// begun waits until the next reply has begun.
func (t *translator) begun() (h2client.Reply, error) {
	return t.frames.Stream(t.next).Await(func(r h2client.Reply) bool { return r.Status != 0 || r.Reset || len(r.Interim) > t.interim })
}

func (t *translator) reply() (Reply, error) {
	defer t.valve.open()()
	stream := t.frames.Stream(t.next)
	r, err := t.begun()
	if err != nil {
		return Reply{}, err
	}
	if len(r.Interim) > t.interim {
		t.interim++
		return asReply(r.Interim[t.interim-1], nil), nil
	}
	if t.next, t.interim = t.next+2, 0; !r.Ended && !t.valve.deaf {
		stream.Grant(ampleCredit)
	}
	if r, err = stream.Reply(); err == nil && !r.Ended {
		err = http2.StreamError{StreamID: stream.ID, Code: r.Code}
	}
	return asReply(r.Head, r.Body), err
}

func asReply(head h2client.Fields, body []byte) Reply {
	r := &http.Response{Status: head.Get(":status"), Header: http.Header{}}
	r.StatusCode, _ = strconv.Atoi(r.Status)
	for pair := range slices.Chunk(head, 2) {
		r.Header.Add(pair[0], pair[1])
	}
	return Reply{r, string(body)}
}

// Read waits until the server ends the connection, and returns how it did.
func (t *translator) Read([]byte) (int, error) {
	defer t.valve.open()()
	state, err := t.frames.AwaitEnd()
	return 0, cmp.Or(err, state.Err)
}

// CloseWrite returns once all that was written has been sent.
func (t *translator) CloseWrite() error {
	t.Conn.Close()
	<-t.forwarding
	err := t.frames.Flush()
	closeWrite(t.wire)
	return err
}

func (t *translator) Close() error {
	t.Conn.Close()
	t.valve.open()
	t.frames.Close()
	<-t.forwarding
	return nil
}

// A valve, if it is deaf, stops reading its socket once it has read a window's worth
// that no one was waiting for.
type valve struct {
	net.Conn
	deaf bool

	changed *sync.Cond
	waiters int // under changed.L
	unasked int // under changed.L
}

func (v *valve) Read(p []byte) (int, error) {
	n, err := v.Conn.Read(p)
	v.changed.L.Lock()
	defer v.changed.L.Unlock()
	for v.unasked += n; v.deaf && v.waiters == 0 && v.unasked > h2client.DefaultWindow; {
		v.changed.Wait()
	}
	return n, err
}

func (v *valve) open() (shut func()) {
	add := func(waiters int) {
		v.changed.L.Lock()
		defer v.changed.L.Unlock()
		v.waiters, v.unasked = v.waiters+waiters, 0
		v.changed.Broadcast()
	}
	add(1)
	return func() { add(-1) }
}
