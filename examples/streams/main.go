// Streams is a chat room. Its members use WebSockets, or else an event stream and POST.
// Open http://127.0.0.1:8080 in a browser, and join in from a terminal:
//
//	curl -N 127.0.0.1:8080/events
//	curl 127.0.0.1:8080/messages -d 'Hello from curl'
package main

import (
	"cmp"
	"context"
	_ "embed"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/fasthttp/router"
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
)

//go:embed index.html
var page []byte

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	chat := newRoom()
	routes := router.New()
	routes.GET("/", func(ctx *fasthttp.RequestCtx) { ctx.Success("text/html; charset=utf-8", page) })
	routes.GET("/events", chat.serveEvents)
	routes.POST("/messages", chat.servePost)
	routes.GET("/socket", chat.serveSocket)

	// Streams do not count as requests in progress, so it is the limit on connections that bounds them.
	srv, err := engine.New(&fasthttp.Server{Handler: routes.Handler, MaxRequestBodySize: maxMessage},
		engine.WithMaxConnections(10_000))
	if err != nil {
		return err
	}

	stopping, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	addr := cmp.Or(os.Getenv("ADDR"), "127.0.0.1:8080")
	log.Printf("serving http://%s", addr)
	failed := make(chan error, 1)
	go func() { failed <- srv.ListenAndServe(addr) }()
	select {
	case err := <-failed:
		return err
	case <-stopping.Done():
		return srv.Shutdown() // closes ctx.Done() for every stream, and waits for them to end
	}
}
