package load

import (
	"context"
	"net"
	"sync"
	"time"
)

// Each direction of a relayed connection holds at most relayChunks reads, which is 64 MiB.
// Full reads that wait 50 ms each then pass at 10 Gbit/s.
const (
	relayChunks    = 1024
	relayChunkSize = 64 << 10
)

// Relay stands between clients and a server on loopback, and delays every byte by half a round trip each way.
// TCP ends at the relay, so only the protocol above it feels the distance.
type Relay struct {
	Addr string // where clients connect

	stop  context.CancelFunc
	group sync.WaitGroup
}

// StartRelay starts a relay to the server at target. The caller must close it.
func StartRelay(target string, roundTrip time.Duration) (*Relay, error) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	context.AfterFunc(ctx, func() { ln.Close() })
	r := &Relay{Addr: ln.Addr().String(), stop: stop}
	r.group.Go(func() {
		for {
			client, err := ln.Accept()
			if err != nil {
				return
			}
			r.group.Go(func() { relay(ctx, client, target, roundTrip/2) })
		}
	})
	return r, nil
}

// Close ends every connection and waits for them.
func (r *Relay) Close() {
	r.stop()
	r.group.Wait()
}

func relay(ctx context.Context, client net.Conn, target string, delay time.Duration) {
	defer client.Close()
	server, err := new(net.Dialer).DialContext(ctx, "tcp", target)
	if err != nil {
		return // the client sees its connection end
	}
	defer server.Close()
	defer context.AfterFunc(ctx, func() { client.Close(); server.Close() })()
	var directions sync.WaitGroup
	directions.Go(func() { copyLate(server.(*net.TCPConn), client, delay) })
	directions.Go(func() { copyLate(client.(*net.TCPConn), server, delay) })
	directions.Wait()
}

type chunk struct {
	data [relayChunkSize]byte
	size int
	due  time.Time
}

var chunks = sync.Pool{New: func() any { return new(chunk) }}

// copyLate goes on reading while earlier bytes wait, so that their delays overlap as on a wire.
func copyLate(dst *net.TCPConn, src net.Conn, delay time.Duration) {
	queue := make(chan *chunk, relayChunks)
	go func() {
		defer close(queue)
		for err := error(nil); err == nil; {
			c := chunks.Get().(*chunk)
			c.size, err = src.Read(c.data[:])
			c.due = time.Now().Add(delay)
			queue <- c
		}
	}()
	for c := range queue {
		time.Sleep(time.Until(c.due))
		if _, err := dst.Write(c.data[:c.size]); err != nil {
			src.Close() // ends the reader, and so this loop
		}
		chunks.Put(c)
	}
	_ = dst.CloseWrite() // fails only if dst has gone
}
