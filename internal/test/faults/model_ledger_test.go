//go:build linux

package faults

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/kit"
)

// A task is what a request asks of the handler.
type task string

const (
	answer task = "answer"
	sleep  task = "sleep"
	stream task = "stream"
	ignore task = "ignore" // the body
	hijack task = "hijack"
	hangUp task = "hangup"
	crash  task = "crash"
	exit   task = "exit"
)

// An order is one numbered request of a model.
type order struct {
	id               int
	task             task
	upload, download int
	owed             bool // its client will wait for the reply
	replaceable      bool // a full budget may put the overload reply in place of its own

	handled atomic.Int32

	// Its client's, until the audit.
	answered bool
	fate     string // what came in place of the handler's reply
}

func (o *order) target() string { return fmt.Sprintf("/%d", o.id) }

// payload differs from one order to the next all the way through, so that bytes
// from a buffer that another request has taken over cannot pass for it.
func (o *order) payload(size int) string {
	unit := fmt.Sprintf("<%d>", o.id)
	return strings.Repeat(unit, size/len(unit)+1)[:size]
}

// A ledger compares what the handler did with what the clients got.
type ledger struct {
	mu     sync.Mutex
	orders []*order // under mu; by id

	work, broken atomic.Int64
}

func (l *ledger) enter(o *order) *order {
	l.mu.Lock()
	defer l.mu.Unlock()
	o.id = len(l.orders)
	l.orders = append(l.orders, o)
	return o
}

func (l *ledger) find(id int) *order {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.orders[id]
}

func (l *ledger) handledCount() int { return int(l.work.Load()) }

func (l *ledger) audit(t *testing.T) {
	answered := 0
	for _, o := range l.orders {
		switch handled := o.handled.Load(); {
		case handled > 1:
			t.Errorf("request %d was handled %d times", o.id, handled)
		case o.answered && handled == 0:
			t.Errorf("request %d (%s) has the reply of a handler that never ran", o.id, o.task)
		case o.owed && handled == 1 && !o.answered:
			t.Errorf("request %d (%s) was handled, and its client got: %s", o.id, o.task, o.fate)
		case o.answered:
			answered++
		}
	}
	if answered == 0 {
		t.Errorf("none of %d requests was answered", len(l.orders))
	}
}

// handle carries out an order, and signs the reply with its number and its client.
func (m *model) handle(ctx *fasthttp.RequestCtx) {
	working := int64(1)
	m.handlers.add(working)
	defer func() { m.handlers.add(-working) }()
	id, err := strconv.Atoi(string(ctx.Path()[1:]))
	if err != nil {
		m.T.Errorf("the handler got a request that no client sent: %.200q", ctx.Request.Header.String())
		return
	}
	o := m.find(id)
	o.handled.Add(1)
	m.work.Add(1)
	ctx.Response.Header.Set("Order", strconv.Itoa(id))
	ctx.Response.Header.Set("Client", ctx.RemoteAddr().String())
	if o.task != ignore {
		// A streamed body may be cut short, but then the handler must be told.
		// While it waits it may have no ticket, and a read may fail for want of one.
		m.handlers.add(-working)
		got, err := io.ReadAll(bodyOf(ctx))
		if err != nil {
			working = 0
		}
		if m.handlers.add(working); err == nil && string(got) != o.payload(o.upload) {
			m.T.Errorf("request %d has a body of %d bytes, %.60q; its client sent %d", id, len(got), got, o.upload)
		}
	}

	body := o.payload(o.download)
	ctx.SetBodyString(body)
	switch o.task {
	case sleep:
		select {
		case <-time.After(time.Duration(id%20) * time.Millisecond):
		case <-ctx.Done():
		}
	case stream:
		ctx.SetBodyStreamWriter(func(w *bufio.Writer) {
			_, _ = w.WriteString(body[:len(body)/2])
			_ = w.Flush()
			_, _ = w.WriteString(body[len(body)/2:])
		})
	case hijack:
		ctx.Hijack(func(c net.Conn) { _, _ = io.CopyN(c, c, 1) })
	case hangUp:
		ctx.SetConnectionClose()
	case crash:
		m.broken.Add(1)
		panic("as ordered")
	case exit:
		m.broken.Add(1)
		runtime.Goexit()
	}
}

// settle checks that r is the reply to o, for the client with the given address.
func (o *order) settle(r kit.Reply, client net.Addr) error {
	signed := r.Header.Get("Order")
	switch {
	case signed == "" && r.StatusCode == http.StatusInternalServerError && (o.task == crash || o.task == exit):
		o.answered = true
	case signed == "" && (r.StatusCode == http.StatusServiceUnavailable || r.StatusCode == http.StatusRequestTimeout):
		o.fate, o.owed = r.Status, o.owed && (!o.replaceable || r.StatusCode != http.StatusServiceUnavailable)
	case signed != strconv.Itoa(o.id) || r.StatusCode != http.StatusOK:
		return fmt.Errorf("request %d got %s, signed %q: %.60q", o.id, r.Status, signed, r.Text)
	case r.Header.Get("Client") != client.String():
		return fmt.Errorf("request %d came from %s, and its handler saw %s", o.id, client, r.Header.Get("Client"))
	case r.Text != o.payload(o.download):
		return fmt.Errorf("request %d got %d bytes, %.60q; want %d", o.id, len(r.Text), r.Text, o.download)
	default:
		o.answered = true
	}
	return nil
}
