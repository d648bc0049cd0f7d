package proxy

import (
	"bufio"
	"log/slog"
	"net"
	"strings"
	"testing"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"
)

// BenchmarkSmallRequest is the handler and the pool, in front of a backend that parses nothing.
func BenchmarkSmallRequest(b *testing.B) {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		b.Fatal(err)
	}
	defer ln.Close()
	reply := []byte(ok("Hello, World!", "Server: app", "Date: Thu, 01 Jan 2026 00:00:00 GMT", "Content-Type: text/plain", "Cache-Control: no-store"))
	go func() {
		for c, err := ln.Accept(); err == nil; c, err = ln.Accept() {
			go func() {
				defer c.Close()
				for buf := make([]byte, 4096); ; _, _ = c.Write(reply) {
					if _, err := c.Read(buf); err != nil {
						return
					}
				}
			}()
		}
	}()
	config := DefaultConfig()
	config.Backends, config.MaxIdleConnectionsPerBackend = []string{"http://" + ln.Addr().String()}, 0
	p, err := New(config, Host{Metrics: metrics.NewSet(), Logger: slog.New(slog.DiscardHandler), Draining: func() bool { return false }})
	if err != nil {
		b.Fatal(err)
	}
	defer p.Close()

	b.ReportAllocs()
	b.SetParallelism(8)
	b.RunParallel(func(pb *testing.PB) {
		var ctx fasthttp.RequestCtx
		ctx.Init(new(fasthttp.Request), nil, nil)
		_ = ctx.Request.Read(bufio.NewReader(strings.NewReader(get("/", "User-Agent: test", "Accept: */*", "Accept-Encoding: gzip"))))
		for pb.Next() {
			ctx.Response.Reset()
			ctx.ResetUserValues()
			if p.Handle(&ctx); ctx.Response.StatusCode() != fasthttp.StatusOK {
				b.Error(ctx.Response.StatusCode())
				return
			}
		}
	})
}
