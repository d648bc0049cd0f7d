//go:build linux

package faults

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/fastserve/fastserve/internal/test/kit"
)

// An actor is one of a model's clients. It has one conversation after another.
type actor struct {
	*model
	dice
	dawdles bool // it often stays idle for long enough to be evicted
}

func (a *actor) act() {
	if !a.dawdles { // once the ceiling is reached, few replies leave a connection idle
		time.Sleep(evictionGrace * 3 / 4)
	}
	for !a.draining.Load() {
		at := pick(a.dice, a.endpoints...)
		if a.oneIn(2) { // handshakes would otherwise take most of the time
			at = a.endpoints[0]
		}
		if err := pick(a.dice, a.converse, a.converse, a.converse, a.misbehave, a.misbehave, a.multiplex, a.multiplex, a.misbehaveInFrames)(at); err != nil {
			a.T.Errorf("%s: %v", at.Transport.Name, err)
			return
		}
	}
}

func (a *actor) dawdle() {
	if a.dawdles && a.oneIn(2) {
		time.Sleep(evictionGrace)
		a.pause(100 * time.Millisecond) // so that the next request races with the eviction
	}
}

// call returns nil if the drain has closed the listener.
func (a *actor) call(at kit.Endpoint, protocols ...string) (*kit.Client, error) {
	c, err := at.Connect(protocols...)
	if err != nil && a.draining.Load() {
		return nil, nil
	}
	return c, err
}

// newOrder makes a request. Only the last of a pipeline may have a reply too large
// for the client's socket: it would be at the mercy of a reset if the client stalled.
func (a *actor) newOrder(owed, last bool) *order {
	o := &order{owed: owed, task: pick(a.dice, answer, answer, answer, sleep, stream, ignore), download: a.IntN(2 * kib)}
	if a.oneIn(3) {
		o.upload = a.IntN(pick(a.dice, 100, 100, 10*kib, 10*kib, 150*kib))
	}
	if last && a.oneIn(20) {
		o.download = a.IntN(600 * kib)
	}
	if a.oneIn(20) {
		o.task = pick(a.dice, hangUp, crash, exit)
	}
	if last && a.oneIn(20) {
		o.task, o.upload = hijack, 0
	}
	return a.enter(o)
}

func (a *actor) newPipeline(owed bool) (orders []*order, text string) {
	for left := pick(a.dice, 1, 1, 1, 2, 8); left > 0; left-- {
		o := a.newOrder(owed, left == 1 || !owed)
		switch orders = append(orders, o); {
		case o.upload == 0:
			text, o.replaceable = text+kit.Get(o.target()), o.download > 32*kib
		case a.oneIn(2):
			text += kit.Post(o.target(), o.payload(o.upload))
		default:
			text += postChunks(o.target(), o.payload(o.upload), 50+a.IntN(8*kib))
		}
	}
	return orders, text
}

// sendInPieces sends in the background, for replies may have to be read meanwhile.
func (a *actor) sendInPieces(c *kit.Client, text string) <-chan struct{} {
	var pieces []string
	for range pick(a.dice, 0, 0, 1, 3) {
		cut := a.IntN(len(text) + 1)
		pieces, text = append(pieces, text[:cut]), text[cut:]
	}
	return kit.Background(func() { // a failure shows in the reads
		for _, piece := range pieces {
			if c.TrySend(piece) != nil {
				return
			}
			time.Sleep(100 * time.Microsecond)
		}
		_ = c.TrySend(text)
	})
}

// converse is a good HTTP/1 client, which reads every reply and never retries.
func (a *actor) converse(at kit.Endpoint) error {
	quietSince := time.Now() // no later than the server would say
	c, err := a.call(at)
	if c == nil {
		return err
	}
	defer c.TCP.Close()
	for range 1 + a.IntN(30) {
		a.dawdle()
		orders, text := a.newPipeline(true)
		began, sent := time.Now(), a.sendInPieces(c, text)
		for i, o := range orders {
			r, err := c.TryReply()
			if err != nil {
				return a.excuse(err, orders[i:], quietSince)
			}
			if err := o.settle(r, c.LocalAddr()); err != nil {
				return err
			}
			if r.Close || o.task == hijack && o.answered {
				return a.part(c, r, orders[i+1:], sent)
			}
		}
		<-sent
		quietSince = began
	}
	return nil
}

// excuse returns nil if a connection had reason to end with no warning. The audit
// checks that none of the requests lost with it was handled.
func (a *actor) excuse(err error, lost []*order, quietSince time.Time) error {
	for _, o := range lost {
		o.fate = err.Error()
	}
	switch quiet := time.Since(quietSince); {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return fmt.Errorf("request %d hung", lost[0].id)
	case a.draining.Load() || a.timeouts && quiet >= shortestTimeout || a.ceiling && quiet >= evictionGrace:
		return nil
	default:
		return fmt.Errorf("request %d lost its connection after %v: %w", lost[0].id, quiet, err)
	}
}

// part checks that nothing follows a last reply, or that a hijacker echoes a byte.
func (a *actor) part(c *kit.Client, last kit.Reply, unanswered []*order, sent <-chan struct{}) error {
	for _, o := range unanswered {
		o.fate = "Connection: close on an earlier reply"
	}
	want := ""
	if !last.Close {
		<-sent
		want = "!"
		_ = c.TrySend(want)
	}
	if got, err := io.ReadAll(c.In); string(got) != want || errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("after its last reply (%s, %v) a connection gave %.60q and %w; want %q", last.Status, last.Header, got, err, want)
	}
	return nil
}

// misbehave is a rude client, which stops anywhere and is owed nothing.
func (a *actor) misbehave(at kit.Endpoint) error {
	c, err := a.call(at)
	if c == nil {
		return err
	}
	_, text := a.newPipeline(false)
	a.abandon(c, text)
	return nil
}

// misbehaveInFrames is a rude HTTP/2 client. It reads nothing, may give no credit,
// oversteps the server's windows, and resets streams or leaves them unfinished.
func (a *actor) misbehaveInFrames(at kit.Endpoint) error {
	c, err := a.call(at, "h2")
	if c == nil {
		return err
	}
	text := preface(pick[uint32](a.dice, 0, 100, ampleCredit))
	for i := range pick(a.dice, 1, 2, 8) {
		o, id := a.newOrder(false, true), 2*i+1
		if o.upload == 0 {
			text += getFrame(id, o.target())
		} else if text += postFrame(id, o.target()) + dataFrames(id, o.payload(o.upload)); !a.oneIn(4) {
			text += endFrame(id)
		}
		text += pick(a.dice, "", "", "", pingFrame, cancelFrame(id), cancelFrame(1))
	}
	a.abandon(c, text)
	return nil
}

// abandon sends text, or a part of it, or more, and leaves in any way at any time.
func (a *actor) abandon(c *kit.Client, text string) {
	switch a.IntN(6) {
	case 0:
		text = ""
	case 1:
		text += "\x00 nonsense\r\n\r\n"
	case 2, 3:
		text = text[:a.IntN(len(text))]
	}
	if a.oneIn(10) {
		c.Conn = c.TCP // cleartext, whatever the listener expects
	}
	sent := a.sendInPieces(c, text)
	a.pause(pick(a.dice, time.Millisecond, time.Millisecond, 10*time.Millisecond, 150*time.Millisecond))
	if a.oneIn(3) {
		_ = c.TCP.CloseWrite()
		a.pause(5 * time.Millisecond)
	}
	if a.oneIn(2) {
		c.Reset()
	}
	c.TCP.Close()
	<-sent
}

// multiplex is an HTTP/2 client, which never retries and gives up on some streams.
func (a *actor) multiplex(at kit.Endpoint) error {
	began := time.Now()
	c, err := a.call(at)
	if c == nil {
		return err
	}
	defer c.TCP.Close()
	h2 := &http.Transport{TLSClientConfig: kit.Trust(), Protocols: new(http.Protocols)}
	h2.Protocols.SetHTTP2(at.Transport.TLS)
	h2.Protocols.SetUnencryptedHTTP2(!at.Transport.TLS)
	h2.DialContext = func(context.Context, string, string) (net.Conn, error) { return c.TCP, nil }
	scheme := map[bool]string{false: "http", true: "https"}[at.Transport.TLS]
	conn, err := h2.NewClientConn(context.Background(), scheme, at.Addr)
	if err != nil {
		return a.excuse(err, []*order{a.enter(new(order))}, began)
	}
	defer conn.Close()

	for round := a.IntN(4); round >= 0 && err == nil && conn.Available() > 0; round-- {
		var streams []<-chan error
		for range 1 + a.IntN(4) {
			o, limit := &order{owed: true, task: pick(a.dice, answer, answer, sleep, stream, ignore, pick(a.dice, crash, exit, hangUp))}, kit.Patience
			o.upload, o.download = pick(a.dice, 0, 0, 100, 100*kib), a.IntN(pick(a.dice, 20*kib, 20*kib, 20*kib, 600*kib))
			if a.oneIn(5) {
				o.owed, limit = false, time.Duration(a.IntN(10))*time.Millisecond
			}
			url := scheme + "://" + at.Addr + a.enter(o).target()
			streams = append(streams, kit.Async(func() error { return a.fetch(o, conn, url, c.LocalAddr(), limit) }))
		}
		for _, done := range streams {
			err = errors.Join(err, <-done)
		}
		a.dawdle()
	}
	return err
}

func (m *model) fetch(o *order, conn *http.ClientConn, url string, from net.Addr, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, strings.NewReader(o.payload(o.upload)))
	if err != nil {
		return err
	}
	began := time.Now()
	r, err := kit.Whole(conn.RoundTrip(req))
	switch {
	case err == nil && r.ProtoMajor != 2:
		return fmt.Errorf("request %d was answered in %s", o.id, r.Proto)
	case err == nil:
		return o.settle(r, from)
	case o.owed && ctx.Err() != nil:
		return fmt.Errorf("request %d hung", o.id)
	}
	o.fate = fmt.Sprintf("%v over HTTP/2 after %v", err, time.Since(began))
	return nil
}
