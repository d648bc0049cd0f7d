package main

import (
	"strings"
	"sync"
	"time"
)

const (
	maxMessage = 4 << 10 // bytes
	maxBacklog = 64      // messages that a member has yet to be sent

	// heartbeat keeps proxies from closing a quiet stream, and finds the clients that have gone.
	heartbeat = 15 * time.Second
)

// A room passes each message to all of its members.
type room struct {
	mu      sync.Mutex
	members map[chan string]struct{}
}

func newRoom() *room { return &room{members: map[chan string]struct{}{}} }

// join returns a channel of the messages from now on. It closes if the member falls too far behind.
func (r *room) join() chan string {
	inbox := make(chan string, maxBacklog)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.members[inbox] = struct{}{}
	return inbox
}

func (r *room) leave(inbox chan string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.members, inbox)
}

// say never waits, so one slow member cannot hold up the others.
func (r *room) say(text []byte) {
	message := strings.ToValidUTF8(string(text), "\uFFFD") // browsers close a WebSocket on invalid text
	r.mu.Lock()
	defer r.mu.Unlock()
	for inbox := range r.members {
		select {
		case inbox <- message:
		default:
			delete(r.members, inbox)
			close(inbox)
		}
	}
}
