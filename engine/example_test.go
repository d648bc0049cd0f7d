package engine_test

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/lifecycle"
)

func ExampleListenAndServe() {
	handler := func(ctx *fasthttp.RequestCtx) { ctx.WriteString("Hello") }

	// In place of fasthttp.ListenAndServe.
	log.Fatal(engine.ListenAndServe(":8080", handler))
}

func ExampleNew() {
	gate, err := admission.New(admission.Config{MaxRequests: 200, RetryAfter: time.Second})
	if err != nil {
		log.Fatal(err)
	}
	var readiness lifecycle.Readiness
	handler := readiness.Middleware(func(ctx *fasthttp.RequestCtx) {
		fmt.Fprintf(ctx, "Hello, %s", ctx.QueryArgs().Peek("name"))
	})
	srv, err := engine.New(&fasthttp.Server{Handler: handler},
		engine.WithAdmission(gate),
		engine.WithMaxConnections(1000),
		engine.WithReadiness(&readiness),
	)
	if err != nil {
		log.Fatal(err)
	}
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	go func() {
		if err := srv.Serve(ln); err != nil {
			log.Fatal(err)
		}
	}()

	reply, err := http.Get("http://" + ln.Addr().String() + "/?name=gopher")
	if err != nil {
		log.Fatal(err)
	}
	body, _ := io.ReadAll(reply.Body)
	reply.Body.Close()
	fmt.Println(string(body))
	fmt.Println("shutdown:", srv.Shutdown())
	// Output:
	// Hello, gopher
	// shutdown: <nil>
}
