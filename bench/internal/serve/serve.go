// Package serve is the main function that the benchmark's servers share.
// It imports no HTTP library, so each server's binary holds only its own.
package serve

import (
	"context"
	"flag"
	"log"
	"os"
	"os/signal"
	"runtime/pprof"
	"syscall"
)

// Name is every server's Server header. It is as long as nginx's.
const Name = "bench"

// Items begins the paths that all get the reply of /plaintext.
const Items = "/items/"

// Flags are the flags that the harness may give to any server.
type Flags struct {
	Listen    string
	Backend   string
	Cert, Key string
	HTTP2     bool
}

// Main parses the flags and calls run, until that fails or SIGTERM arrives.
func Main(run func(Flags) error) {
	var f Flags
	flag.StringVar(&f.Listen, "listen", "127.0.0.1:8080", "address to listen on")
	flag.StringVar(&f.Backend, "backend", "", "address that /backend calls")
	flag.StringVar(&f.Cert, "tls-cert", "", "serve TLS with this certificate")
	flag.StringVar(&f.Key, "tls-key", "", "the certificate's key")
	flag.BoolVar(&f.HTTP2, "http2", false, "speak HTTP/2, with or without TLS")
	profile := flag.String("cpuprofile", "", "write a CPU profile to this file on SIGTERM")
	flag.Parse()

	if *profile == "" { // SIGTERM then ends even a server whose threads are all in raw system calls
		log.Fatal(run(f))
	}
	file, err := os.Create(*profile)
	if err == nil {
		err = pprof.StartCPUProfile(file)
	}
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	go func() { log.Fatal(run(f)) }()
	<-ctx.Done()
	pprof.StopCPUProfile()
}

// Greeting is the value that /json encodes for each request.
type Greeting struct {
	Message string `json:"message"`
}

// The replies of the demo routes, for the servers that cannot run fasthttp handlers.
const (
	Hello     = "Hello, World!"
	Slept     = "slept %d ms\n"
	PlainText = "text/plain; charset=utf-8"
	JSON      = "application/json"
	Binary    = "application/octet-stream"
)
