package reactor

import (
	"sync"
	"sync/atomic"

	"github.com/fastserve/fastserve/internal/socket"
)

const (
	// loopsPerAcceptor is how many loops one accepting goroutine can keep busy: taking a
	// connection in is about a quarter of the work of its first request.
	loopsPerAcceptor = 4

	// A listener looks at its queue after every rushCheck connections, and calls for
	// help if that many more are waiting.
	rushCheck = 16
)

// A rush is the goroutines that help a listener while connections arrive faster than
// it can accept them. They take only what needs no eviction, and end when the queue is
// empty. Every failure is left for the listener to meet.
type rush struct {
	accepted int // by the listener itself
	helpers  atomic.Int32
	done     sync.WaitGroup
}

// callForHelp starts a helper if one is needed. It follows each of the listener's own accepts.
func (l *listener) callForHelp(raw *socket.Listener) {
	r := &l.rush
	r.accepted++
	wanted := len(l.reactor.loops)/loopsPerAcceptor - 1
	if r.accepted%rushCheck != 0 || int(r.helpers.Load()) >= wanted || raw.Waiting(rushCheck) < rushCheck {
		return
	}
	own := raw.Clone()
	r.helpers.Add(1)
	r.done.Go(func() {
		defer r.helpers.Add(-1)
		for l.reactor.config.Drain.Stopping.Err() == nil && l.reactor.ceiling.reserveSpare() {
			if l.acceptReserved(own) != nil {
				return
			}
		}
	})
}
