package proxy

import (
	"bytes"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/spool"
)

// unknownLengthWait is how long BufferAuto waits for a body that declares no length.
// One that takes longer may be a stream whose sender waits for the reply.
const unknownLengthWait = time.Second

// gated is a body whose request can stay outside the server's admission limits while
// it is only being received. The engine's streamed bodies are.
type gated interface {
	StandAside()
	Rejoin() (admitted bool)
}

func (s *settings) tooLarge(size int64) bool { return s.MaxBodySize > 0 && size > s.MaxBodySize }

// receiveBody takes as much of the body from the client as the settings and the spool
// allow, so that a slow client holds no backend. What it does not put in x.body is
// left in request.stream.
func (x *exchange) receiveBody(client io.Reader) error {
	r, policy := &x.request, x.settings.BufferRequests
	switch {
	case policy == BufferNever || r.length > bufferSize && int64(r.length) > x.proxy.spool.Capacity():
		r.stream, r.stillComing = client, true
		return nil
	case r.length != chunked && r.length <= bufferSize:
		return standingAside(client, func() error { return x.holdInMemory(client) })
	}

	in := &intake{client: client, settings: x.settings, queue: x.proxy.spool.NewQueue(), ended: make(chan struct{})}
	x.intake, r.stream, r.stillComing = in, in, true
	if r.length != chunked || policy == BufferAlways {
		in.run()
	} else if !in.runFor(unknownLengthWait) {
		r.openEnded = true
		return nil
	}
	if in.err != io.EOF { //nolint:errorlint // set bare by fill
		return in.err // nil if the spool is full
	}
	r.stillComing = false
	return x.settleLength(in.size)
}

// standingAside runs receive, and keeps the request's waits for its client from
// taking up a place at the gate.
func standingAside(body io.Reader, receive func() error) error {
	g, ok := body.(gated)
	if !ok {
		return receive()
	}
	g.StandAside()
	err := receive()
	if err == nil && !g.Rejoin() {
		return errNoPlace
	}
	return err
}

// holdInMemory reads a small body, which then goes out in one write with its head.
func (x *exchange) holdInMemory(body io.Reader) error {
	if _, err := x.body.ReadFrom(body); err != nil || x.body.Len() != x.request.length {
		return bodyFailure(err)
	}
	return nil
}

// settleLength gives a body that has all been spooled its length, for many backends
// cannot read chunks. Only chunks can carry a trailer, though.
func (x *exchange) settleLength(size int64) error {
	r := &x.request
	switch {
	case r.length != chunked && int64(r.length) != size:
		return errBadBody
	case r.length == chunked && len(appendTrailer(nil, &x.ctx.Request.Header)) > 0, int64(int(size)) != size:
		return nil
	}
	if r.length, r.declaredLength = int(size), true; size > bufferSize {
		return nil
	}
	r.stream = nil
	return x.holdInMemory(x.intake)
}

// intake moves a request's body into the spool. Read gives what it has moved and
// then, if it stopped short, the rest of the body as that arrives.
type intake struct {
	// Immutable.
	client   io.Reader
	settings *settings
	queue    *spool.Queue
	ended    chan struct{} // closes when run returns

	overdue atomic.Bool // the request has gone on, and run is to stop

	// Written by run, and read once it or the queue has ended.
	size     int64
	leftOver bytes.Reader // read from the client, but there was no room for it
	err      error        // io.EOF if the client has sent it all; nil if it has more

	drained bool // the queue; owned by the reader
}

// runFor reports whether run has returned within d. If not, it does after its next read.
func (in *intake) runFor(d time.Duration) bool {
	go in.run()
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-in.ended:
		return true
	case <-timer.C:
		in.overdue.Store(true)
		return false
	}
}

func (in *intake) run() {
	defer close(in.ended)
	defer in.queue.End(io.EOF)
	if err := standingAside(in.client, in.fill); err != nil {
		in.err = err
	}
}

func (in *intake) fill() error {
	buf := buffers.Get().(*[bufferSize]byte)
	defer buffers.Put(buf)
	for in.err == nil && in.leftOver.Len() == 0 && !in.overdue.Load() {
		n, err := in.client.Read(buf[:])
		switch in.size += int64(n); {
		case err != nil && err != io.EOF:
			return bodyFailure(err)
		case in.settings.tooLarge(in.size):
			return errBodyTooLarge
		}
		in.leftOver.Reset(bytes.Clone(buf[in.queue.Offer(buf[:n]):n]))
		in.err = err
	}
	return nil
}

func (in *intake) Read(p []byte) (n int, err error) {
	if !in.drained {
		if n, err = in.queue.Read(p); !errors.Is(err, io.EOF) {
			return n, err
		}
		in.drained = true
	}
	if n == 0 && in.leftOver.Len() == 0 && in.err == nil {
		return in.client.Read(p)
	}
	more, _ := in.leftOver.Read(p[n:])
	if in.leftOver.Len() > 0 {
		return n + more, nil
	}
	return n + more, in.err
}

// stopIntake frees the spool. The server takes the request back afterwards, so
// nothing may be left reading from the client.
func (x *exchange) stopIntake() {
	select {
	case <-x.intake.ended:
	default:
		_ = x.ctx.SetReadDeadline(longAgo)
		<-x.intake.ended
	}
	x.intake.queue.Close()
}
