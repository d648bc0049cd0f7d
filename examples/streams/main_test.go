//go:build linux

package main

import (
	"context"
	"io"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/fastserve/fastserve/examples/internal/launch"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestMain(m *testing.M) { launch.Main(m, main) }

func TestMembersHearEachOtherUntilASignalEndsTheirStreams(t *testing.T) {
	p := launch.Start(t)
	p.Want("200 "+strings.TrimSuffix(string(page), "\n"), "GET", "/", "")
	ctx, cancel := context.WithTimeout(t.Context(), kit.Patience)
	defer cancel()

	events, err := p.Open("GET", "/events", "")
	kit.Check(t, err)
	defer events.Body.Close()
	wantEvent := func(want string) {
		t.Helper()
		got := make([]byte, len(want))
		if _, err := io.ReadFull(events.Body, got); err != nil || string(got) != want {
			t.Fatalf("the event stream got %q and %v, want %q", got, err, want)
		}
	}
	wantEvent(": joined\n\n")

	socket, _, err := websocket.Dial(ctx, "ws://"+p.Addr+"/socket", nil)
	kit.Check(t, err)
	defer func() { _ = socket.CloseNow() }()
	wantMessage := func(want string) {
		t.Helper()
		if _, got, err := socket.Read(ctx); err != nil || string(got) != want {
			t.Fatalf("the WebSocket got %q and %v, want %q", got, err, want)
		}
	}

	kit.Check(t, socket.Write(ctx, websocket.MessageText, []byte("hello")))
	wantMessage("hello")
	wantEvent("data: hello\n\n")

	p.Want("204 ", "POST", "/messages", "two\revent: lines\xff")
	wantMessage("two\revent: lines\uFFFD")
	wantEvent("data: two\ndata: event: lines\uFFFD\n\n")

	p.Terminate()
	if _, _, err := socket.Read(ctx); websocket.CloseStatus(err) != websocket.StatusGoingAway {
		t.Errorf("the WebSocket ended with %v", err)
	}
	if _, err := io.ReadAll(events.Body); err != nil {
		t.Errorf("the event stream ended with %v", err)
	}
	p.WantCleanExit()
}

func TestAWebSocketThatNeverAnswersDoesNotHoldUpTheShutdown(t *testing.T) {
	p := launch.Start(t)
	p.Dial().Send(kit.Get("/socket", "Connection: Upgrade", "Upgrade: websocket",
		"Sec-WebSocket-Version: 13", "Sec-WebSocket-Key: MDEyMzQ1Njc4OWFiY2RlZg==")).Want(101)
	p.Terminate()
	p.WantCleanExit()
}

func TestAMemberThatFallsBehindIsDropped(t *testing.T) {
	r := newRoom()
	slow, quick := r.join(), r.join()
	for range maxBacklog + 1 {
		r.say([]byte("hello"))
		kit.Receive(t, quick)
	}
	for range maxBacklog {
		kit.Receive(t, slow)
	}
	if _, stays := r.members[quick]; !stays || kit.Receive(t, slow) != "" {
		t.Error("the slow member alone should have been dropped")
	}
}
