package reactor

import (
	"testing"

	"github.com/fastserve/fastserve/internal/poller"
	"github.com/fastserve/fastserve/internal/stats"
)

// Between a poll and its dispatch a descriptor may close, and its number go to a connection
// of another loop. That one's handle may well name a slot in this loop's table too.
func TestALateEventForAnotherLoopsDescriptorIsIgnored(t *testing.T) {
	r := New(Config{Shards: make(stats.Shards, 2)})
	var conns []*Conn
	for fd, l := range r.loops {
		c := &Conn{loop: l}
		c.slot = l.table.Insert(c, Idle, 0)
		r.byFD.Set(int32(fd), c)
		l.waking = true // so that no runner takes what is queued
		conns = append(conns, c)
	}
	l, own, other := r.loops[0], conns[0], conns[1]

	l.dispatch([]poller.Event{{FD: 1, Events: poller.Readable | poller.Hangup}})
	if other.events != 0 || l.queued() != 0 {
		t.Fatalf("the other loop's connection has events %b, and this loop has queued %d", other.events, l.queued())
	}
	l.dispatch([]poller.Event{{FD: 0, Events: poller.Readable}})
	if own.events != poller.Readable || l.queued() != 1 {
		t.Fatalf("the loop's own connection has events %b, and the loop has queued %d", own.events, l.queued())
	}
}
