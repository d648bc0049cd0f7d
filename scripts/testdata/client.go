// Command client is Go's HTTP/2 client for scripts/interop. It trusts cert.pem in the working directory.
// It writes a reply's body to standard output, and its status, length and X-Sum trailer to standard error.
package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
)

var (
	data    = flag.String("data", "", "POST this file")
	trailer = flag.String("trailer", "", "end the request with this X-Sum trailer")
	tight   = flag.Bool("tight", false, "use a small window, and a header table that holds nothing")
	total   = flag.Int64("load", 0, "POST this many bodies, eight at a time, and expect each one back")
)

var connections atomic.Int64

func main() {
	flag.Parse()
	if client := newClient(); *total > 0 {
		load(client, flag.Arg(0))
	} else {
		once(client, flag.Arg(0))
	}
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

// newClient returns a client that cannot fall back to HTTP/1.1.
func newClient() *http.Client {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile("cert.pem")))
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, Protocols: new(http.Protocols)}
	transport.Protocols.SetHTTP2(true)
	transport.DialContext = func(ctx context.Context, network, addr string) (net.Conn, error) {
		connections.Add(1)
		return new(net.Dialer).DialContext(ctx, network, addr)
	}
	if *tight {
		transport.HTTP2 = &http.HTTP2Config{MaxReceiveBufferPerStream: 4096, MaxDecoderHeaderTableSize: 1} // 0 means the default
	}
	return &http.Client{Transport: transport}
}

func once(client *http.Client, url string) {
	req := must(http.NewRequest(http.MethodGet, url, nil))
	if *data != "" {
		req = must(http.NewRequest(http.MethodPost, url, bytes.NewReader(must(os.ReadFile(*data)))))
	}
	if *trailer != "" {
		req.ContentLength, req.Trailer = -1, http.Header{"X-Sum": {*trailer}}
	}
	resp := must(client.Do(req))
	defer resp.Body.Close()
	n := must(io.Copy(os.Stdout, resp.Body))
	fmt.Fprintf(os.Stderr, "status %d, %d bytes, trailer %s\n", resp.StatusCode, n, resp.Trailer.Get("X-Sum"))
}

func load(client *http.Client, url string) {
	var started atomic.Int64
	var workers sync.WaitGroup
	for range 8 {
		workers.Go(func() {
			for n := started.Add(1); n <= *total; n = started.Add(1) {
				body := fmt.Append(nil, "request ", n)
				resp := must(postOnce(client, url, bytes.NewReader(body)))
				if got := must(io.ReadAll(resp.Body)); !bytes.Equal(got, body) {
					log.Fatalf("%s: status %d, body %q", body, resp.StatusCode, got)
				}
				resp.Body.Close()
			}
		})
	}
	workers.Wait()
	fmt.Printf("%d answered on %d connections\n", *total, connections.Load())
}

// postOnce keeps net/http from rewinding the body, so a request that crosses a GOAWAY must be served.
// It repeats only one that net/http never sent, because a GOAWAY came just after it had chosen the connection.
func postOnce(client *http.Client, url string, body *bytes.Reader) (*http.Response, error) {
	for size := body.Len(); ; {
		resp, err := client.Post(url, "text/plain", io.MultiReader(body))
		if err == nil || !strings.HasSuffix(err.Error(), "cannot rewind body after connection loss") || body.Len() < size {
			return resp, err
		}
	}
}
