// Package compare holds the sections that put several servers under the same load, in turn,
// and compare the requests that each serves per CPU second.
package compare

import (
	"context"
	"strings"

	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
	"github.com/fastserve/fastserve/bench/internal/serve"
)

// workload is one kind of load, and the servers that take it.
type workload struct {
	name  string // for --workloads
	title string

	generate    func(context.Context, load.Job) (load.Result, error) // nil means load.Wrk
	request     load.Request
	morePaths   []string // take turns with the request's own
	connections int
	depth       int // 0 means 1
	rate        int
	stretch     int // multiplies the duration; 0 means 1
	repeat      int // multiplies the rounds; 0 means 1
	tls, http2  bool
	backend     bool // start a backend, beside the load generator
	file        bool // the servers read the reply from a file

	peers  []peer.Peer // fastserve, then those that the headline compares it with
	extras []peer.Peer // these run with --full, or when named
	metric *metric     // what the headline compares; nil means perCPU
}

var (
	pair     = []peer.Peer{peer.Fastserve, peer.Fasthttp}
	goPeers  = []peer.Peer{peer.NetHTTP, peer.Nbio, peer.Hertz}
	allPeers = []peer.Peer{peer.NetHTTP, peer.Nbio, peer.Hertz, peer.Nginx, peer.Floor}
)

const greetingJSON = `{"message":"` + serve.Hello + `"}`

var browserHeaders = []string{
	"User-Agent: Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/537.36",
	"Accept: application/json, text/plain, */*",
	"Accept-Encoding: gzip, deflate, br, zstd",
	"Accept-Language: en-GB,en;q=0.9,de;q=0.8",
	"Connection: keep-alive",
	"Cookie: session=6f1c0e5a9b7d4c3e8a2f1b0d9c8e7a6b; theme=dark; consent=necessary%2Cstatistics; cart=3",
	"Referer: https://shop.example/products/lamps?sort=price&page=2",
	`sec-ch-ua: "Chromium";v="140", "Not=A?Brand";v="24"`,
	"sec-ch-ua-mobile: ?0",
	`sec-ch-ua-platform: "Linux"`,
	"Sec-Fetch-Dest: empty",
	"Sec-Fetch-Mode: cors",
	"Sec-Fetch-Site: same-origin",
}

var (
	keepAlive = workload{
		name: "keepalive", title: "Keep-alive, 256 connections", request: load.Plaintext, connections: 256,
		peers: []peer.Peer{peer.Fastserve, peer.Fasthttp, peer.Nginx, peer.Floor}, extras: goPeers,
	}
	pipelined = workload{
		name: "pipelined", title: "16 pipelined", request: load.Plaintext, connections: 256, depth: 16,
		peers: pair, extras: allPeers,
	}
	callBackend = load.Request{Path: "/backend", WantType: serve.PlainText, WantBody: serve.Hello}
)

var http1 = []workload{
	keepAlive,
	pipelined,
	{
		// Stretched so that opening the connections is a small part of the run.
		name: "busy", title: "10,000 busy connections", request: load.Plaintext, connections: 10_000, stretch: 2,
		peers: pair, extras: allPeers,
	},
	{
		name: "connect", title: "A new connection per request", connections: 64,
		request: load.Plaintext.Closing(),
		peers:   pair, extras: []peer.Peer{peer.NetHTTP, peer.Nbio, peer.Hertz, peer.Nginx, peer.Floor.With("--close")},
	},
	{
		name: "sleep", title: "Handlers that sleep 1 ms", request: load.Sleep(1), connections: 256,
		peers: pair, extras: goPeers,
	},
	{
		name: "backend4", title: "Handlers that call a backend, 4 connections", request: callBackend, connections: 4, backend: true,
		peers: pair,
	},
	{
		name: "backend256", title: "Handlers that call a backend, 256 connections", request: callBackend, connections: 256, backend: true,
		peers: pair,
	},
	{
		name: "browser", title: "Browser-sized heads with JSON", connections: 256,
		request: load.Request{Path: "/json", Headers: browserHeaders, WantType: serve.JSON, WantBody: greetingJSON},
		peers:   pair, extras: goPeers,
	},
	{
		name: "echo", title: "16 KiB POST echo", request: load.Echo(strings.Repeat("0123456789abcdef", 1024)), connections: 256,
		peers: pair, extras: goPeers,
	},
	{
		name: "fiber", title: "A Fiber app", connections: 256,
		request: load.Request{Path: "/hello/World", WantType: serve.JSON, WantBody: greetingJSON},
		peers:   []peer.Peer{peer.Fiber.With("--engine").As("fastserve"), peer.Fiber.As("fasthttp")},
	},
	{
		name: "single", title: "One connection", request: load.Plaintext, connections: 1,
		peers: pair, metric: &p50,
	},
	{
		name: "paced", title: "20,000 requests a second on 256 connections", request: load.Plaintext, connections: 256,
		generate: load.Paced, rate: 20_000, repeat: 2, // one stall of the machine sets a run's p99
		peers: pair, metric: &p99,
	},
}

// The gate's limit is above the number of connections, so every request is counted and none is refused.
var gated = peer.Fastserve.With("--max-requests", "1000")

// A difference of a few percent needs more rounds than one of 30%.
var overhead = workload{
	name: "overhead", title: "Gate, lifecycle and metrics on, against off", request: load.Plaintext, connections: 256, repeat: 3,
	peers:  []peer.Peer{gated.With("--target-latency", "250ms").As("on"), peer.Fastserve.With("--bare").As("off")},
	extras: []peer.Peer{gated.As("max_requests")},
}

var encrypted = []workload{
	{
		name: "tls", title: "TLS keep-alive, 256 connections", request: load.Plaintext, connections: 256, tls: true, stretch: 3,
		peers: []peer.Peer{peer.Fastserve, peer.Fasthttp, peer.Nginx, peer.H2O},
	},
}

var proxied = []workload{
	{
		name: "proxy64", title: "Proxying, 64 connections", request: load.Plaintext, connections: 64, backend: true,
		peers: []peer.Peer{peer.Proxy, peer.Nginx},
	},
	{
		name: "proxy256", title: "Proxying, 256 connections", request: load.Plaintext, connections: 256, backend: true,
		peers: []peer.Peer{peer.Proxy, peer.Nginx},
	},
}
