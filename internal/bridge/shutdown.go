package bridge

import (
	"net"

	"github.com/valyala/fasthttp"
)

// OnShutdown has s.Shutdown start shutdown, and wait for it as for a connection of
// its own. That is how a framework stops the server that it believes it runs.
func OnShutdown(s *fasthttp.Server, shutdown func()) {
	mu, listeners := serverMutex.of(s), serverListeners.of(s)
	mu.Lock()
	defer mu.Unlock()
	*listeners = append(*listeners, tripwire{server: s, shutdown: shutdown})
}

// AwaitShutdown returns once no s.Shutdown is in progress.
func AwaitShutdown(s *fasthttp.Server) {
	mu := serverMutex.of(s) // which a shutdown holds throughout
	mu.Lock()
	defer mu.Unlock()
}

// A tripwire is a listener that is never served, and only ever closed.
type tripwire struct {
	net.Listener
	server   *fasthttp.Server
	shutdown func()
}

func (t tripwire) Close() error {
	open := serverOpen.of(t.server)
	open.Add(1)
	go func() {
		defer open.Add(-1)
		t.shutdown()
	}()
	return nil
}
