package proxy

import (
	"bufio"
	"context"
	"io"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/upstream"
)

// BackendStatus describes one backend at one moment.
type BackendStatus = upstream.BackendStatus

// Backends describes the backends, in the order of Config.Backends.
func (p *Proxy) Backends() []BackendStatus { return p.pool.Backends() }

// Watch probes the backends whenever there is a HealthPath, until ctx ends or the
// Proxy closes.
func (p *Proxy) Watch(ctx context.Context) { p.pool.Watch(ctx) }

// Ready reports whether a backend passes its probes, or there is no HealthPath.
func (p *Proxy) Ready() bool { return p.pool.Ready() }

// probe asks for the health path, which passes with a 2xx or 3xx reply.
func (s *settings) probe(conn io.ReadWriter, authority string) error {
	const mostRead = 64 << 10
	request := appendField([]byte("GET "+s.HealthPath+" HTTP/1.1\r\n"), "Host", authority)
	request = append(request, "User-Agent: fastserve-health\r\nConnection: close\r\n\r\n"...)
	if _, err := conn.Write(request); err != nil {
		return err
	}
	var head replyHead
	in := bufio.NewReader(conn)
	if err := head.readFinal(in, s.maxHead, func() {}); err != nil {
		return err
	}
	// A backend whose reply is cut off by a reset would log an error each second.
	switch {
	case head.length == chunked:
		var chunks chunkReader
		chunks.start(in, s.maxHead)
		_, _ = io.CopyN(io.Discard, &chunks, mostRead)
	case head.length >= 0:
		_, _ = in.Discard(min(head.length, mostRead))
	case head.closes:
		_, _ = in.Discard(mostRead)
	}
	if head.status < fasthttp.StatusOK || head.status >= fasthttp.StatusBadRequest {
		return statusError(head.status)
	}
	return nil
}

// judge tells the pool, once for each attempt, how the backend has served it: well,
// if fault is nil.
func (x *exchange) judge(fault error) {
	switch {
	case x.judged:
	case fault == nil:
		x.conn.Succeeded()
	default:
		x.conn.Failed(fault)
	}
	x.judged = true
}
