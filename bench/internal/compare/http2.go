package compare

import (
	"slices"
	"strings"

	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
)

// variedPaths is far more than HPACK's table of 4 KiB could hold.
const variedPaths = 1000

var (
	manyStreams = workload{
		name: "16x16", title: "16 connections of 16 streams", request: load.Plaintext, connections: 16, depth: 16,
		generate: load.H2load, tls: true, http2: true,
		peers: []peer.Peer{peer.Fastserve, peer.Nginx, peer.H2O}, extras: []peer.Peer{peer.NetHTTP},
	}
	// Stretched so that the handshakes are a small part of the run.
	manyClients = workload{
		name: "256x1", title: "256 connections of 1 stream", request: load.Plaintext, connections: 256, stretch: 3,
		generate: load.H2load, tls: true, http2: true,
		peers: manyStreams.peers, extras: manyStreams.extras,
	}
)

var http2 = []workload{
	manyStreams,
	browsing(manyStreams),
	manyClients,
	browsing(manyClients),
	{
		name: "16x16-sleep", title: "16 connections of 16 streams, handlers that sleep 1 ms", request: load.Sleep(1), connections: 16, depth: 16,
		generate: load.H2load, tls: true, http2: true,
		peers: []peer.Peer{peer.Fastserve, peer.NetHTTP},
	},
}

// browsing returns the workload with a browser's head and a path that changes with each request.
// One short request, repeated, hides what it costs to decode a head.
func browsing(w workload) workload {
	w.name, w.title = w.name+"-browser", w.title+", browser-like requests"
	w.request = load.Item(0)
	w.request.Headers = slices.DeleteFunc(slices.Clone(browserHeaders), func(h string) bool {
		return strings.HasPrefix(h, "Connection:") // HTTP/2 forbids it
	})
	for i := 1; i < variedPaths; i++ {
		w.morePaths = append(w.morePaths, load.Item(i).Path)
	}
	return w
}
