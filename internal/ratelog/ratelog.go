// Package ratelog bounds how much a client can make the process log.
package ratelog

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

const (
	// burst records with one message pass in each window: enough to see a
	// pattern, too few to fill a disk.
	burst  = 10
	window = 10 * time.Second

	// maxMessages bounds the table should a caller put variable text in its
	// messages. Messages beyond it share one allowance.
	maxMessages = 256
)

// New returns a logger that passes on to l at most ten records per message
// every ten seconds. The next record to pass says how many were dropped, in the
// attribute "suppressed". Keep messages constant and put details in attributes.
func New(l *slog.Logger) *slog.Logger {
	return slog.New(handler{l.Handler(), &limiter{messages: map[string]allowance{}}})
}

type handler struct {
	slog.Handler
	limiter *limiter
}

func (h handler) Handle(ctx context.Context, r slog.Record) error {
	dropped, ok := h.limiter.allow(r.Message, r.Time)
	if !ok {
		return nil
	}
	if dropped > 0 {
		r = r.Clone()
		r.AddAttrs(slog.Int("suppressed", dropped))
	}
	return h.Handler.Handle(ctx, r)
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.limiter}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.limiter}
}

type limiter struct {
	mu       sync.Mutex
	messages map[string]allowance // under mu
}

type allowance struct {
	opened          time.Time
	passed, dropped int
}

func (l *limiter) allow(message string, now time.Time) (dropped int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, known := l.messages[message]; !known && len(l.messages) >= maxMessages {
		message = ""
	}
	a := l.messages[message]
	if now.Sub(a.opened) >= window {
		a.opened, a.passed = now, 0
	}
	if ok = a.passed < burst; ok {
		a.passed++
		dropped, a.dropped = a.dropped, 0
	} else {
		a.dropped++
	}
	l.messages[message] = a
	return dropped, ok
}
