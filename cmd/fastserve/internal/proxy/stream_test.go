package proxy

import (
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"
)

var (
	eventsHead = message("HTTP/1.1 200 OK", "Content-Type: text/event-stream; charset=utf-8", inChunks)
	askUpgrade = get("/socket", "Connection: keep-alive, Upgrade", "Upgrade: websocket", "Sec-WebSocket-Key: a2V5")
	switching  = message("HTTP/1.1 101 Switching Protocols", "Connection: Upgrade", "Upgrade: WebSocket", "Sec-WebSocket-Accept: eWVz")
)

// startStreamer returns a backend with an event stream that stays silent, a
// socket that echoes, and an ordinary reply for any other path.
func startStreamer(t *testing.T) *scripted {
	return startScript(t, func(p *peer) {
		for head := p.head(); head != ""; head = p.head() {
			switch {
			case strings.Contains(head, "/events"):
				p.send(eventsHead)
			case strings.Contains(head, "\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"):
				p.send(switching + "hello")
				_, _ = io.Copy(p.Conn, p.r)
				p.send("bye")
			default:
				p.send(ok("ordinary"))
			}
		}
	})
}

func TestEachPieceOfAReplyIsFlushedAtOnce(t *testing.T) {
	for name, tc := range map[string]struct {
		head  string
		frame func(string) string
	}{
		"events":         {eventsHead, chunk},
		"chunks":         {message("HTTP/1.1 200 OK", inChunks), chunk},
		"until close":    {message("HTTP/1.0 200 OK"), strings.Clone},
		"a known length": {message("HTTP/1.1 200 OK", "Content-Length: 100"), strings.Clone},
	} {
		t.Run(name, func(t *testing.T) {
			pieces := make(chan string)
			defer close(pieces)
			b := startScript(t, func(p *peer) {
				p.head()
				p.send(tc.head)
				for piece := range pieces {
					p.send(tc.frame(piece))
				}
			})
			body := startProxy(t, b.url).dial().ask(get("/")).reply().Body
			for _, piece := range []string{"data: 1\n\n", "data: 2\n\n"} {
				pieces <- piece
				expectText(t, body, piece)
			}
		})
	}
}

func TestAnUpgradeCarriesFramesThatShareAWriteWithEitherHead(t *testing.T) {
	c := startProxy(t, startStreamer(t).url).dial()
	resp := c.ask(askUpgrade + "first").reply()
	if h := resp.Header; resp.StatusCode != http.StatusSwitchingProtocols || h.Get("Connection") != "Upgrade" || h.Get("Upgrade") != "WebSocket" || h.Get("Sec-WebSocket-Accept") != "eWVz" {
		t.Fatalf("got %s %v", resp.Status, h)
	}
	expectText(t, c, "hellofirst")

	large := strings.Repeat("x", 1<<20)
	go c.send(large)
	expectText(t, c, large)

	c.send("last")
	must(t, c.Conn.(*net.TCPConn).CloseWrite())
	if rest, err := io.ReadAll(c); err != nil || string(rest) != "lastbye" {
		t.Errorf("after a half-close: %q, %v", rest, err)
	}
}

func TestADeclinedUpgradeIsAnOrdinaryReply(t *testing.T) {
	b, _ := startAnswering(t, message("HTTP/1.1 403 Forbidden", "Content-Length: 2")+"no")
	c := startProxy(t, b.url).dial()
	c.ask(askUpgrade).expect(403, "no")
	c.ask(get("/")).expect(403, "no")
}

func TestATunnelEndsWithItsBackend(t *testing.T) {
	b := startScript(t, func(p *peer) { p.head(); p.send(switching + "bye") })
	c := startProxy(t, b.url).dial()
	c.ask(askUpgrade).reply()
	if rest, err := io.ReadAll(c); err != nil || string(rest) != "bye" {
		t.Errorf("got %q, %v", rest, err)
	}
}

func TestStreamsCannotStarveThePoolOrPassTheirCap(t *testing.T) {
	f := startProxy(t, startStreamer(t).url, func(c *Config) { c.MaxConnections, c.MaxOpenRequests, c.MaxStreams = 1, 1, 3 })
	streams := []string{askUpgrade, get("/events", "Accept: text/event-stream"), get("/events")}
	var clients []client
	for _, request := range streams {
		c := f.dial().ask(request)
		if status := c.reply().StatusCode; status >= 300 {
			t.Fatalf("status %d for %q", status, request)
		}
		clients = append(clients, c)
	}
	for _, request := range streams {
		f.dial().ask(request).expect(503, overloaded)
	}
	f.dial().ask(get("/")).expect(200, "ordinary")

	for _, c := range clients {
		c.Close()
	}
	f.awaitMetric(0, "upstream_open_streams")
}

func TestSilentStreamsAreEndedByTheirOwnTimeoutOnly(t *testing.T) {
	t.Parallel()
	f := startProxy(t, startStreamer(t).url)
	events, socket := f.dial().ask(get("/events")).reply().Body, f.dial().ask(askUpgrade)
	socket.reply()

	f.config.ResponseTimeout = time.Millisecond
	must(t, f.Reconfigure(f.config))
	time.Sleep(300 * time.Millisecond)
	if n := f.metric(`reason="timeout"`); n > 0 {
		t.Fatalf("%d streams timed out as ordinary replies", n)
	}

	f.config.StreamTimeout = time.Millisecond
	must(t, f.Reconfigure(f.config))
	if _, err := io.ReadAll(events); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("the event stream ended with %v", err)
	}
	if rest, err := io.ReadAll(socket); err != nil || string(rest) != "hello" {
		t.Errorf("the socket ended with %q, %v", rest, err)
	}
}

// Some servers send the CRLF that ends a chunk only with the next one.
func TestAnEventDoesNotWaitForTheEndOfItsChunk(t *testing.T) {
	seen := make(chan struct{}, 2)
	defer close(seen)
	b := startScript(t, func(p *peer) {
		p.head()
		p.send(eventsHead + "3\r\none")
		<-seen
		p.send("\r\n3\r\ntwo")
		<-seen
		p.send("\r\n" + lastChunk)
	})
	body := startProxy(t, b.url).dial().ask(get("/")).reply().Body
	for _, event := range []string{"one", "two"} {
		expectText(t, body, event)
		seen <- struct{}{}
	}
	if rest, err := io.ReadAll(body); len(rest) > 0 || err != nil {
		t.Errorf("the stream ended with %q (%v)", rest, err)
	}
}
