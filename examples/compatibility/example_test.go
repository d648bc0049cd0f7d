package compatibility_test

import (
	"fmt"
	"io"
	"log"
	"net"
	"net/http"

	"github.com/fasthttp/router"
	fiber2 "github.com/gofiber/fiber/v2"
	"github.com/gofiber/fiber/v3"
	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/fasthttpadaptor"

	"github.com/fastserve/fastserve/engine"
)

// An existing fasthttp.Server is served as it is.
func Example_fasthttp() {
	r := router.New()
	r.GET("/hello/{name}", func(ctx *fasthttp.RequestCtx) { fmt.Fprint(ctx, "Hello, ", ctx.UserValue("name")) })
	s := &fasthttp.Server{Handler: r.Handler, MaxRequestBodySize: 1 << 20}

	srv, err := engine.New(s)
	check(err)
	ln := listen()
	go func() { check(srv.Serve(ln)) }() // was s.Serve(ln)

	fmt.Println(fetch(ln, "/hello/fasthttp"))
	check(s.Shutdown()) // or srv.Shutdown()
	// Output: Hello, fasthttp
}

// A Fiber app starts up and shuts down as it always did.
func Example_fiber() {
	app := fiber.New()
	app.Get("/hello/:name", func(c fiber.Ctx) error { return c.SendString("Hello, " + c.Params("name")) })

	ln := listen()
	go func() {
		fmt.Println(fetch(ln, "/hello/Fiber"))
		check(app.Shutdown())
	}()
	config := fiber.ListenConfig{DisableStartupMessage: true}
	check(engine.Fiber(app, engine.WithMaxConnections(10_000)).Listener(ln, config)) // was app.Listener(ln, config)
	// Output: Hello, Fiber
}

// Fiber v2 moves in the same way.
func Example_fiberV2() {
	app := fiber2.New(fiber2.Config{DisableStartupMessage: true})
	app.Get("/hello/:name", func(c *fiber2.Ctx) error { return c.SendString("Hello, " + c.Params("name")) })

	ln := listen()
	go func() {
		fmt.Println(fetch(ln, "/hello/Fiber"))
		check(app.Shutdown())
	}()
	check(engine.Fiber(app).Listener(ln)) // was app.Listener(ln)
	// Output: Hello, Fiber
}

// A net/http handler goes through fasthttp's adaptor.
func Example_netHTTP() {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /hello/{name}", func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, "Hello, ", r.PathValue("name")) })

	srv, err := engine.New(&fasthttp.Server{Handler: fasthttpadaptor.NewFastHTTPHandler(mux)})
	check(err)
	ln := listen()
	go func() { check(srv.Serve(ln)) }()

	fmt.Println(fetch(ln, "/hello/Go"))
	check(srv.Shutdown())
	// Output: Hello, Go
}

func listen() net.Listener {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	return ln
}

func fetch(ln net.Listener, path string) string {
	defer http.DefaultClient.CloseIdleConnections()
	resp, err := http.Get("http://" + ln.Addr().String() + path)
	check(err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	check(err)
	return string(body)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
