package proxy

import (
	"io"
	"strings"
	"testing"
	"time"
)

func TestTheBackendRequestIsDroppedWhenTheClientLeaves(t *testing.T) {
	t.Parallel()
	for name, tc := range map[string]struct{ request, replySoFar string }{
		"before the reply":        {get("/"), ""},
		"during an upload":        {postHead(inChunks) + chunk("data"), ""},
		"during a quiet download": {get("/"), message("HTTP/1.1 200 OK", inChunks) + chunk("data")},
		"during an event stream":  {get("/"), eventsHead},
		"after an upgrade":        {askUpgrade, switching},
	} {
		t.Run(name, func(t *testing.T) {
			began, dropped := make(chan struct{}), make(chan error, 1)
			b := startScript(t, func(p *peer) {
				p.head()
				p.send(tc.replySoFar)
				close(began)
				_, err := io.Copy(io.Discard, p)
				dropped <- err
			})
			f := startProxy(t, b.url)
			c := f.dial().ask(tc.request)
			if receive(t, began); tc.replySoFar != "" {
				c.reply()
			}
			c.Close()
			must(t, receive(t, dropped))
			if f.awaitMetric(0, "upstream_active_connections"); f.metric("failed_total") > 0 {
				t.Error("the backend was blamed")
			}
		})
	}
}

func TestAClientThatLeavesTheQueueNeverReachesTheBackend(t *testing.T) {
	f := startProxy(t, startScript(t, (*peer).awaitClose).url, func(c *Config) { c.MaxConnections = 1 })
	f.dial().ask(get("/"))
	f.awaitMetric(1, "upstream_requests_total")
	waiter := f.dial().ask(post("data"))
	f.awaitMetric(1, "upstream_queued_requests")
	waiter.Close()
	f.awaitMetric(0, "upstream_queued_requests")
	if f.metric("upstream_requests_total") != 1 || f.metric("refused_total") != 0 {
		t.Error("the request outlived its client")
	}
}

func TestADrainEndsStreamsAndLetsDownloadsFinish(t *testing.T) {
	t.Parallel()
	rest := make(chan struct{})
	b := startScript(t, func(p *peer) {
		switch head := p.head(); {
		case strings.Contains(head, "/events"):
			p.send(eventsHead)
		case strings.Contains(head, "/socket"):
			p.send(switching)
		default:
			p.send(message("HTTP/1.1 200 OK", inChunks) + chunk("first "))
			select {
			case <-rest:
			case <-t.Context().Done():
			}
			p.send(chunk("second") + lastChunk)
		}
		p.awaitClose()
	})
	f := startProxy(t, b.url, func(c *Config) { c.MaxIdleConnections = 0 })
	events, download := f.dial().ask(get("/events")).reply().Body, f.dial().ask(get("/download")).reply().Body
	socket := f.dial().ask(askUpgrade)
	socket.reply()

	drained := make(chan error, 1)
	go func() { drained <- f.server.Shutdown() }()
	for _, stream := range []io.Reader{events, socket} {
		_, err := io.ReadAll(stream)
		must(t, err)
	}
	time.Sleep(200 * time.Millisecond) // time for the download to be dropped, were it going to be
	close(rest)
	if body, err := io.ReadAll(download); err != nil || string(body) != "first second" {
		t.Errorf("the download got %q, %v", body, err)
	}
	must(t, receive(t, drained))
}

func TestAnUpgradeWhoseClientIsAlreadyGoneIsReleased(t *testing.T) {
	f := startProxy(t, startStreamer(t).url)
	for range 20 {
		c := f.dial().ask(askUpgrade)
		must(t, c.Conn.(interface{ SetLinger(int) error }).SetLinger(0))
		time.Sleep(100 * time.Microsecond)
		c.Close()
	}
	f.awaitMetric(0, "upstream_open_streams")
}
